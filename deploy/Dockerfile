# Build from the top of the checkout: docker build -f deploy/Dockerfile -t bms-service .
# Any amd64 or arm64 base with glibc, and python3 3.11 or later with venv, will do.
ARG BASE=docker.io/library/python:3.11-slim-bookworm
FROM ${BASE}

COPY pyproject.toml constraints.txt README.md /src/
COPY gain_tables /src/gain_tables
COPY bms_service /src/bms_service
# cvxpy brings solvers that are never used here, and several libraries bring their tests.
RUN python3 -m venv /opt/bms-service \
    && /opt/bms-service/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && /opt/bms-service/bin/pip uninstall --yes highspy osqp scs sparsediffpy \
    && find /opt/bms-service/lib -type d -name tests -prune -exec rm -r {} + \
    && rm -r /src \
    && useradd --uid 10001 --no-create-home --home-dir /var/lib/bms-service bms \
    && install -d -o bms -g bms /var/lib/bms-service /var/cache/bms-service

# The kernels are compiled now, for any processor of this architecture. What is compiled later,
# such as the demo's simulator, goes to CACHE_DIRECTORY.
ENV NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/bms-service/kernels
RUN /opt/bms-service/bin/python -m bms_service.runtime.compiling

ENV PATH=/opt/bms-service/bin:/usr/local/bin:/usr/bin:/bin \
    STATE_DIRECTORY=/var/lib/bms-service \
    CACHE_DIRECTORY=/var/cache/bms-service \
    BMS_HTTP=0.0.0.0:9780
USER 10001:10001
VOLUME /var/lib/bms-service /var/cache/bms-service
EXPOSE 9780

HEALTHCHECK --interval=30s --timeout=10s --start-period=2m \
    CMD ["python3", "-I", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9780); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]

ENTRYPOINT ["bms"]
CMD ["run"]
