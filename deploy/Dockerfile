FROM python:3.11.14-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY shared shared
COPY services services
RUN python -m venv /opt/kneecast && /opt/kneecast/bin/pip install --no-cache-dir '.[aws]'

FROM python:3.11.14-slim-bookworm
RUN useradd --uid 10001 --create-home kneecast
COPY --from=build /opt/kneecast /opt/kneecast
ENV PATH=/opt/kneecast/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/kneecast
ENTRYPOINT ["kneecast"]
CMD ["--help"]
