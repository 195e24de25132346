# One image for the scheduler, the workers and the command line. From the repository's root:
#
#   docker build --file deploy/Dockerfile --tag mssm-dist .

FROM python:3.11-slim-bookworm AS build
ARG EXTRAS=cholmod,s3
# scikit-sparse has no wheels.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libsuitesparse-dev \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /source/
COPY mssm_dist /source/mssm_dist
RUN python -m venv /opt/mssm-dist \
    && /opt/mssm-dist/bin/pip install --no-cache-dir "/source[${EXTRAS}]"

FROM python:3.11-slim-bookworm
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libcholmod3 libopenblas0-pthread \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --user-group mssm
COPY --from=build /opt/mssm-dist /opt/mssm-dist

# Caches go to /tmp, so that the image runs under any user id.
ENV PATH=/opt/mssm-dist/bin:$PATH
ENV HOME=/tmp
ENV USER=mssm
ENV NUMBA_CACHE_DIR=/tmp/numba

# One BLAS thread, and an allocator that keeps the arrays of an iteration. A nanny overwrites its
# worker's environment with this setting, so plain variables would not do.
ENV DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON="{ \
'OMP_NUM_THREADS': '1', \
'MKL_NUM_THREADS': '1', \
'OPENBLAS_NUM_THREADS': '1', \
'VECLIB_MAXIMUM_THREADS': '1', \
'MALLOC_MMAP_THRESHOLD_': '33554432', \
'MALLOC_TRIM_THRESHOLD_': '134217728'}"
ENV DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False

USER 1000:1000
WORKDIR /tmp
CMD ["mssm-dist", "--help"]
