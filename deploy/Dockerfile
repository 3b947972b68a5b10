# From the repository's root:  docker build -f deploy/Dockerfile -t kalmand .

FROM python:3.15-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY protocols protocols
COPY clients clients
COPY service service
# Such as --build-arg EXTRAS=[cluster]
ARG EXTRAS=""
RUN python -m venv /opt/kalmand && /opt/kalmand/bin/pip install --no-cache-dir ".${EXTRAS}"

FROM python:3.15-slim
COPY --from=build /opt/kalmand /opt/kalmand
COPY deploy/configs /etc/kalmand
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin kalmand \
    && install -d -o kalmand -g kalmand /var/lib/kalmand /var/cache/kalmand
ENV PATH=/opt/kalmand/bin:$PATH NUMBA_CACHE_DIR=/var/cache/kalmand PYTHONUNBUFFERED=1
USER 10001
RUN kalmand compile && for config in /etc/kalmand/*.toml; do kalmand compile --config "$config" || exit 1; done

EXPOSE 7701 7702 7703 7704 7705
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:7704/readyz', timeout=4)"]
ENTRYPOINT ["kalmand"]
# This listens on the container's own loopback. compose.yaml shows how to open it to others.
CMD ["serve", "--state-dir", "/var/lib/kalmand", "--log-format", "json"]
