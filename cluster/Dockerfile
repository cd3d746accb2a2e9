# From the top of the checkout:
#   CPU:  docker build -f cluster/Dockerfile -t rayfree:cpu --build-arg TORCH_INDEX=URL .
#         with the URL of the CPU builds from PyTorch's install page
#   CUDA: docker build -f cluster/Dockerfile -t rayfree:cuda .
#         PyPI's torch brings the CUDA libraries along, and the host gives the driver.
FROM python:3.11-slim

# KubeRay's probes use wget. Under the VM launcher, the head starts its workers with ssh and rsync.
RUN apt-get update && apt-get install -y --no-install-recommends wget openssh-client rsync \
    && rm -rf /var/lib/apt/lists/*

COPY constraints.txt /opt/rayfree/
ARG TORCH_INDEX=
RUN pip install --no-cache-dir ${TORCH_INDEX:+--index-url "$TORCH_INDEX" --no-deps} -c /opt/rayfree/constraints.txt torch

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
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
