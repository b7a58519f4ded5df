# Both images, built from the root of the repository:
#
#   docker build -f deploy/Dockerfile --target cpu  -t mlipd:0.1.0-cpu .
#   docker build -f deploy/Dockerfile --target cuda -t mlipd:0.1.0-cuda .

FROM rust:1.95-slim-bookworm AS rust

# It has the C compiler that some crates need.
FROM python:3.13-bookworm AS build
ENV CARGO_HOME=/usr/local/cargo RUSTUP_HOME=/usr/local/rustup PATH=/usr/local/cargo/bin:$PATH
COPY --from=rust /usr/local/cargo /usr/local/cargo
COPY --from=rust /usr/local/rustup /usr/local/rustup
COPY . /source
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels /source

# The server fetches SevenNet's models with pip. Evaluating anything puts the default one into the cache.
FROM python:3.13-slim-bookworm AS base
ENV MLIPD_CACHE=/var/cache/mlipd
RUN --mount=from=build,source=/wheels,target=/wheels \
    pip install --no-cache-dir /wheels/*.whl \
    && printf '1\n\nCu 0 0 0\n' > /tmp/atom.xyz \
    && PIP_NO_CACHE_DIR=1 mlipd eval /tmp/atom.xyz --model 7net-0 --device cpu \
    && rm /tmp/atom.xyz "$MLIPD_CACHE/.lock" \
    && chown -R 10001:10001 "$MLIPD_CACHE"
# pip and CUDA's driver keep their caches under HOME.
ENV HOME=/tmp
EXPOSE 50051
ENTRYPOINT ["mlipd"]
# This refuses to start without MLIPD_TOKENS, MLIPD_TLS_CLIENT_CA or MLIPD_ALLOW_ANONYMOUS.
CMD ["serve", "--listen=0.0.0.0:50051"]

# The extra brings NVRTC and its headers, and the container runtime brings the driver.
FROM base AS cuda
RUN --mount=from=build,source=/wheels,target=/wheels \
    pip install --no-cache-dir "$(echo /wheels/*.whl)[cuda]"
# Some clusters mount the driver in that folder. With the device named, a missing GPU is an error.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64 MLIPD_DEVICE=cuda
USER 10001:10001

FROM base AS cpu
USER 10001:10001
