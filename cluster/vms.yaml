# For Ray's VM launcher: `ray up cluster/vms.yaml`, then `ray dashboard cluster/vms.yaml` and `rayfree submit`.
# Set the region and the image, which the machines must be able to pull.
cluster_name: rayfree
max_workers: 34
auth_mode: token

provider: {type: aws, region: eu-central-1}
auth: {ssh_user: ubuntu}
docker: {image: "rayfree:cuda", container_name: rayfree}

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config: {InstanceType: m6a.xlarge}
  cpu:
    min_workers: 1
    max_workers: 32
    resources: {}
    node_config: {InstanceType: c6a.4xlarge, InstanceMarketOptions: {MarketType: spot}}
  gpu:
    min_workers: 0  # raise it to train on GPUs: a plan is checked against the nodes that are up
    max_workers: 2
    resources: {}
    node_config: {InstanceType: g5.2xlarge}

setup_commands: []
head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
