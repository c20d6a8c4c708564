# One image for the coordinator and the workers, on CUDA GPUs and on CPUs. From the repository's root:
#
#   docker build -f deploy/Dockerfile -t merge-service .
#
# torch's default build carries the CUDA libraries, so the host needs only NVIDIA's driver and
# container toolkit. For a much smaller image without them, add --build-arg TORCH_WHEELS=URL with
# the page that lists PyTorch's CPU wheels of torch. docs/gpus.md says which driver is needed.
FROM python:3.11-slim-bookworm

# g++ builds the fused merge kernel; Ray's cluster launcher needs ssh and rsync, the probes pgrep.
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ openssh-client procps rsync \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /src
ARG TORCH_WHEELS=""
COPY constraints.txt ./
RUN pip install --no-cache-dir -c constraints.txt ${TORCH_WHEELS:+--find-links "$TORCH_WHEELS"} torch

COPY pyproject.toml README.md LICENSE ./
COPY merge_service merge_service
COPY optimizers optimizers
COPY workers workers
# boto3 lets a head node on AWS start workers.
RUN pip install --no-cache-dir -c constraints.txt . boto3

# The folders are made here so that volumes mounted on them belong to the user.
RUN useradd --create-home --uid 1000 merge
USER 1000
WORKDIR /home/merge
RUN mkdir -p .merge-service .cache/huggingface .ray

# GKE mounts the driver here, and does not register it.
ENV PATH=$PATH:/usr/local/nvidia/bin LD_LIBRARY_PATH=/usr/local/nvidia/lib64:/usr/local/nvidia/lib
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token
EXPOSE 8000
HEALTHCHECK --start-period=60s CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
CMD ["merge-service", "serve", "--host", "0.0.0.0"]
