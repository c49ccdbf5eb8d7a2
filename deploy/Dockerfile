# Build from the top of the checkout: docker build -f deploy/Dockerfile -t bms-service .
# Any amd64 or arm64 base with glibc, and python3 3.11 or later with venv, will do.
ARG BASE=docker.io/library/python:3.11-slim-bookworm
FROM ${BASE}

COPY pyproject.toml README.md /src/
COPY gain_tables /src/gain_tables
COPY bms_service /src/bms_service
RUN python3 -m venv /opt/bms-service \
    && /opt/bms-service/bin/pip install --no-cache-dir /src \
    && rm -r /src \
    && useradd --uid 10001 --no-create-home --home-dir /var/lib/bms-service bms \
    && install -d -o bms -g bms /var/lib/bms-service /var/cache/bms-service

# Kernels are compiled for the processor that they run on, so not at build time.
ENV PATH=/opt/bms-service/bin:/usr/local/bin:/usr/bin:/bin \
    STATE_DIRECTORY=/var/lib/bms-service \
    CACHE_DIRECTORY=/var/cache/bms-service \
    BMS_HTTP=0.0.0.0:9780
USER 10001:10001
VOLUME /var/lib/bms-service /var/cache/bms-service
EXPOSE 9780

# The long start period is for the first compilation on a Pi.
HEALTHCHECK --interval=30s --timeout=10s --start-period=10m \
    CMD ["python3", "-I", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9780); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]

ENTRYPOINT ["bms"]
CMD ["run"]
