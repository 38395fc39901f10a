# prefect work-pool create calmonitor --type process
# prefect --no-prompt deploy --all
# prefect worker start --pool calmonitor
name: calmonitor

# Runs start in the folder that you deploy from, beside calmonitor.yaml. For workers on other machines, replace this
# with a git_clone step.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"

# If another configuration uses this Prefect server, give these three other names.
deployments:
  - name: monitor
    entrypoint: flows/monitor.py:monitor
    work_pool: {name: calmonitor}
    schedules:
      - interval: 600
    # One pass takes all that is new, so a worker that comes back need not make up the runs that it missed.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}

  - name: review
    entrypoint: flows/review.py:review
    work_pool: {name: calmonitor}

  - name: retrain
    entrypoint: flows/retrain.py:retrain
    work_pool: {name: calmonitor}
