# From the repository's root:  docker build -f deploy/Dockerfile -t tilespeckle .
FROM python:3.14-slim-trixie

# rasterio's wheels leave libexpat to the system. Debian drops old versions, so a pin would break the build.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home tilespeckle

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY tilespeckle /src/tilespeckle
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[remote]"

# Kernels compiled for the builder's own processor would be compiled again on any other.
# x86-64-v3 is any x86 processor with AVX2. On ARM, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/var/cache/numba
# Not beside the source, which Python would import in place of the installed package.
COPY deploy/precompile.py /opt/
# The cache is used only where it is writable, and a container may be given any user.
RUN python /opt/precompile.py && chmod -R a+rwX "$NUMBA_CACHE_DIR"

COPY deploy/dask.yaml /etc/tilespeckle/dask.yaml
USER 10001
WORKDIR /data
CMD ["tilespeckle", "--help"]
