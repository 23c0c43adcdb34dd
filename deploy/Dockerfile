# From the repository's root: docker build -f deploy/Dockerfile -t streamfilter .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY streamfilter /source/streamfilter
COPY adapters /source/adapters
RUN pip install --no-cache-dir /source && rm -r /source \
    && useradd --uid 10001 --create-home streamfilter \
    && install -d -o streamfilter /var/lib/streamfilter /var/cache/streamfilter
USER 10001
ENV NUMBA_CACHE_DIR=/var/cache/streamfilter
# A short replay compiles the kernels. On another kind of processor they are compiled again at the first start.
RUN streamfilter simulate --symbols 1 --trades 20000 --out /tmp/t.parquet \
    && streamfilter replay /tmp/t.parquet --bin 5s && rm /tmp/t.parquet
VOLUME /var/lib/streamfilter
EXPOSE 9713
HEALTHCHECK --interval=30s --timeout=5s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9713/healthz', timeout=4)"]
ENTRYPOINT ["streamfilter"]
CMD ["run", "--config", "/etc/streamfilter.toml", "--state", "/var/lib/streamfilter", "--listen", "0.0.0.0:9713"]
