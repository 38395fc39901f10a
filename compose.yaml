# PostgreSQL, MLflow, Prefect and a worker on one machine. docs/how-to/install.md says how to start them.
# MLflow and Prefect ask for no login, so their ports are open to this machine alone.
name: calmonitor

x-image: &image
  build:
    context: .
    args:
      PACKAGE: ${CALMONITOR_PACKAGE:-.}
  init: true
  restart: unless-stopped

x-environment: &environment
  # The drivers read it from here, so it needs no escaping and is in no URL.
  PGPASSWORD: &password ${POSTGRES_PASSWORD:?choose one, and put it in .env}
  DO_NOT_TRACK: "1"
  MLFLOW_DISABLE_TELEMETRY: "true"
  MLFLOW_MODEL_CATALOG_URI: ""
  PREFECT_SERVER_ANALYTICS_ENABLED: "false"

x-patience: &patience {interval: 10s, start_period: 3m}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: calmonitor
      POSTGRES_PASSWORD: *password
    configs:
      - {source: databases, target: /docker-entrypoint-initdb.d/databases.sql}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck:
      <<: *patience
      # Over TCP, which answers only once the databases have been made.
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432"]

  mlflow:
    <<: *image
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 2
      --allowed-hosts mlflow:5000,127.0.0.1:5000,localhost:5000
      --backend-store-uri postgresql+psycopg://calmonitor@postgres:5432/mlflow
      --artifacts-destination /artifacts
    environment:
      <<: *environment
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    ports: ["127.0.0.1:5000:5000"]
    volumes: [artifacts:/artifacts]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:5000/health')"]

  prefect:
    <<: *image
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      <<: *environment
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://calmonitor@postgres:5432/prefect
      PREFECT_SERVER_UI_API_URL: /api
    ports: ["127.0.0.1:4200:4200"]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:4200/api/health')"]

  worker:
    <<: *image
    command: calmonitor serve --every 10m
    environment:
      <<: *environment
      # calmonitor.yaml takes these two as `state: ${STATE_URL}` and `mlflow_ui: ${MLFLOW_UI_URL}`.
      STATE_URL: postgresql://calmonitor@postgres:5432/calmonitor
      MLFLOW_UI_URL: http://127.0.0.1:5000
      MLFLOW_TRACKING_URI: http://mlflow:5000
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_UI_URL: http://127.0.0.1:4200
      # Each pass is a new process, and would otherwise compile the charts again in each new container.
      NUMBA_CACHE_DIR: /project/.calmonitor/kernels
    volumes:
      - ${CALMONITOR_PROJECT:?name the folder of calmonitor.yaml in .env}:/project
      - work:/project/.calmonitor
    stop_grace_period: 1m
    depends_on:
      mlflow: {condition: service_healthy}
      prefect: {condition: service_healthy}

configs:
  databases:
    content: |
      CREATE DATABASE mlflow;
      CREATE DATABASE prefect;

volumes: {artifacts: {}, postgres: {}, work: {}}
