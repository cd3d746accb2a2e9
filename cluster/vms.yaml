# For Ray's VM launcher: `ray up cluster/vms.yaml`, then `ray dashboard cluster/vms.yaml` and `rayfree submit`.
# Set the region, the container image, which the machines must be able to pull, and all that says REPLACE.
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
    node_config:
      InstanceType: m6a.xlarge
      # Your region's "Deep Learning Base OSS Nvidia Driver GPU AMI (Ubuntu)", which has Docker and NVIDIA's runtime.
      ImageId: &image ami-REPLACE
      BlockDeviceMappings: &disk [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 150, VolumeType: gp3}}]
      # May use the bucket, start and stop instances, and pass the workers' role on (iam:PassRole).
      IamInstanceProfile: {Name: REPLACE-head}
  cpu:
    min_workers: 0
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: c6a.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: &worker {Name: REPLACE-worker}  # may use the bucket
  gpu:
    min_workers: 0  # they start when a job sets train.gpus
    max_workers: 2
    resources: {}
    docker: {worker_run_options: [--gpus=all]}
    node_config:
      InstanceType: g5.2xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: *worker

# The image has all that is needed; the launcher's defaults would install another Ray.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []
head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
