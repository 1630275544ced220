# From the repository's root: docker build -f deploy/Dockerfile -t botplane .
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY src src
RUN python -m venv /opt/botplane \
    && /opt/botplane/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home botplane \
    && install -d -o botplane -g botplane -m 0700 /data
COPY --from=build /opt/botplane /opt/botplane
ENV PATH=/opt/botplane/bin:$PATH BOTPLANE_DATA_DIR=/data BOTPLANE_HOST=0.0.0.0
USER 10001:10001
EXPOSE 8000 8001 4222
ENTRYPOINT ["botplane"]
CMD ["up"]
