# From the project's root: docker build --file deploy/Dockerfile --tag clearwell .
FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/clearwell
RUN /opt/clearwell/bin/pip install --no-cache-dir --constraint constraints.txt ".[modbus,mqtt,opcua,sql]"

FROM python:3.11-slim
COPY --from=build /opt/clearwell /opt/clearwell
RUN useradd --uid 10001 --user-group --home-dir /var/lib/clearwell clearwell
# A new volume takes the owner of the folder that it is first mounted on.
RUN install --directory --owner clearwell --group clearwell /var/lib/clearwell \
    /secrets/service /secrets/operator /secrets/plant /secrets/prometheus /secrets/grafana
ENV PATH=/opt/clearwell/bin:$PATH
USER 10001
WORKDIR /var/lib/clearwell
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s CMD ["python", "-c", \
    "import http.client, sys; c = http.client.HTTPConnection('127.0.0.1:8080'); c.request('GET', '/readyz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["clearwell"]
CMD ["--help"]
