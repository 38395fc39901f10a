# docker build -t calmonitor .
# docker build -t calmonitor --build-arg PACKAGE=./skinny .    (without PyTorch)
FROM python:3.11-slim

ARG PACKAGE=.
WORKDIR /source
COPY . .
RUN pip install --no-cache-dir "${PACKAGE}[postgres,s3]"
# A new volume takes its owner from the folder that it covers.
RUN useradd --create-home --uid 1000 calmonitor && install -d -o 1000 /artifacts /project /project/.calmonitor

# Prefect would copy its UI into the installation, which only root can write to.
ENV PREFECT_UI_STATIC_DIRECTORY=/home/calmonitor/prefect-ui
USER 1000
WORKDIR /project
CMD ["calmonitor", "serve"]
