# From the repository's root: docker build -f deploy/Dockerfile -t shm-daemon .
FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/shm-daemon && /opt/shm-daemon/bin/pip install --no-cache-dir "/source[formats]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --no-create-home shm && install -d -o shm -g shm /data
COPY --from=build /opt/shm-daemon /opt/shm-daemon
ENV PATH=/opt/shm-daemon/bin:$PATH \
    SHM_DATA=/data \
    SHM_HTTP=0.0.0.0:9464 \
    NUMBA_CACHE_DIR=/tmp/numba
USER 10001:10001
VOLUME /data
EXPOSE 9464
HEALTHCHECK --start-period=2m --timeout=10s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:9464/healthz')"]
ENTRYPOINT ["shm-daemon"]
CMD ["run", "/etc/shm-daemon/structures"]
