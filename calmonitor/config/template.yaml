# Paths are relative to this file, or URLs. The manual's page "Configuration" has every setting.
# mlflow: http://localhost:5000           # otherwise MLFLOW_TRACKING_URI, or a store in .calmonitor/
monitors:
  vehicles:
    model: models:/vehicle-cnn@champion   # leave out to monitor tables of predictions
    classes: [animal, vehicle]            # in the order of the model's outputs
    event: vehicle                        # the class whose probability you act on; leave out for all
    preprocess: {size: [32, 32], mean: [0.5, 0.5, 0.5], std: [0.5, 0.5, 0.5]}
    reference: data/reference             # labelled, and unseen in training
    inbox: data/inbox                     # where new data arrive
    # labels: data/labels                 # tables of late labels, with columns id and label
    false_alarm_every: 1y                 # `calmonitor design` shows what this costs in delay
    accuracy_drop: 0.05                   # also signal when accuracy falls by 5 points
    watch_inputs: true                    # also notify when the inputs change, which takes no labels
    # notify: ["${ALERT_URL}"]            # Apprise URLs: Slack, email, PagerDuty, a webhook...
