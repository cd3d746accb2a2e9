# A job for KubeRay 1.6 or later, which `authOptions` needs.
# Set the images and the bucket, and put AWS_* and MLFLOW_TRACKING_URI in the secret `rayfree`.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayfree-sphere
spec:
  # --out is fixed, so a job that is tried again goes on where it stopped.
  entrypoint: rayfree run sphere --out s3://my-bucket/sphere --set train.workers=2 --set train.gpus=1
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: rayfree:cpu
              envFrom: [{secretRef: {name: rayfree}}]
              resources: {limits: {cpu: "2", memory: 8Gi}}
    # KubeRay waits for every pod that is asked for here, so the job asks the autoscaler for its own.
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: rayfree:cuda
                envFrom: [{secretRef: {name: rayfree}}]
                resources: {limits: {cpu: "8", memory: 24Gi, nvidia.com/gpu: "1"}}
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 64
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: rayfree:cpu
                envFrom: [{secretRef: {name: rayfree}}]
                resources: {limits: {cpu: "16", memory: 24Gi}}
