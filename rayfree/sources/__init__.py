"""What made the light: the plugin kind `Source`, and the sources that ship with rayfree."""
