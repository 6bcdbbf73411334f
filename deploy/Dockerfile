# One image for the scheduler, the workers and the job, so that their versions agree.
#   docker build -f deploy/Dockerfile -t lss-dask .
FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY lss_dask lss_dask
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir ".[s3]"

FROM python:3.12-slim
COPY --from=build /opt/venv /opt/venv
COPY --chmod=755 deploy/make-certificates.sh /usr/local/bin/
# A new named volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 1000 --create-home lss && install -d -o lss -g lss /certs /registry /scratch
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
USER 1000:1000
WORKDIR /home/lss
CMD ["lss-dask", "--help"]
