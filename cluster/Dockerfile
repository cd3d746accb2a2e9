# From the top of the checkout:
#   docker build -f cluster/Dockerfile -t rayfree:cpu --build-arg TORCH_INDEX=URL .
# with the URL of a build of torch from PyTorch's install page. Take the one for CUDA 12.6 for GPUs
# from the V100 to the H100, and tag it rayfree:cuda. Without the argument you get PyPI's torch,
# whose CUDA 13 has newer cards but no V100. The host gives the driver.
FROM python:3.11-slim

# KubeRay's probes use wget. Under the VM launcher, the head starts its workers with ssh and rsync.
# Torch needs a compiler for the training step on a GPU.
RUN apt-get update && apt-get install -y --no-install-recommends wget openssh-client rsync g++ \
    && rm -rf /var/lib/apt/lists/*

COPY constraints.txt /opt/rayfree/
ARG TORCH_INDEX=
# That index also has the CUDA libraries that its torch needs, but not every version that we pin.
RUN pip install --no-cache-dir ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} "$(grep '^torch==' /opt/rayfree/constraints.txt)"

COPY pyproject.toml README.md LICENSE /opt/rayfree/
COPY rayfree /opt/rayfree/rayfree
COPY jobs /opt/rayfree/jobs
RUN pip install --no-cache-dir -c /opt/rayfree/constraints.txt "/opt/rayfree[s3]"

# The launcher mounts its key and configuration as the machine's first user.
RUN useradd --create-home --uid 1000 ray
USER ray
WORKDIR /home/ray
# With this file, a Ray head does not ask cloud metadata addresses who hosts it.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled: MLFLOW_DISABLE_TELEMETRY=true
# The scheduler says which GPUs a container sees. GKE mounts the host's driver in these folders.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=$PATH:/usr/local/nvidia/bin
