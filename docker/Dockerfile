# Build from the repository's root: docker build -f docker/Dockerfile -t wellgate .
# The base image and every dependency's wheel exist for amd64 and arm64, so no compiler is needed.
FROM python:3.11-slim-bookworm AS build
COPY pyproject.toml README.md /src/
COPY gateway /src/gateway
COPY mappings /src/mappings
RUN python -m venv --without-pip /opt/wellgate \
    && python -m pip --python /opt/wellgate/bin/python install --no-cache-dir /src

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin wellgate \
    && install -d -o wellgate -g wellgate /data
COPY --from=build /opt/wellgate /opt/wellgate
ENV PATH=/opt/wellgate/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
VOLUME /data
EXPOSE 5020 8080
# This needs [web] on port 8080 in the site file. It shows that the gateway runs, not that meters answer.
HEALTHCHECK --interval=60s --timeout=10s --start-period=30s \
    CMD ["python", "-S", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080, timeout=8); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["wellgate"]
CMD ["run", "/etc/wellgate/site.toml"]
