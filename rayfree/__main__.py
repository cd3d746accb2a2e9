from rayfree.cli import main

main()
