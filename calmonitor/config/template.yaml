# Paths are relative to this file, or URLs such as s3://bucket/inbox. ${NAME} is read from the environment.

# State and MLflow default to SQLite under .calmonitor/ beside this file.
# MLFLOW_TRACKING_URI and PREFECT_API_URL are honoured.
# state: postgresql://calmonitor:${STATE_PASSWORD}@localhost/calmonitor
# mlflow: http://localhost:5000

monitors:
  vehicles:
    model: models:/vehicle-cnn@champion   # leave out to monitor tables of predictions
    classes: [animal, vehicle]            # in the order of the model's outputs; or a text file, a class a line
    event: vehicle                        # one class or several; leave out to monitor all classes
    # outputs: logits                     # or one_logit, or probabilities
    preprocess: {size: [32, 32], mean: [0.5, 0.5, 0.5], std: [0.5, 0.5, 0.5]}
    # A Hugging Face or timm model carries its own classes and preprocessing: leave both out.

    reference: data/reference             # labelled, and unseen in training
    inbox: data/inbox                     # a folder for each batch: class folders, or images beside a labels table
    # labels: data/labels                 # tables of late labels, with columns id and label
    # label_wait: 30d                     # set this if labels come sooner for one outcome
    # labelling: {on_change: 300}         # and per_day: 200 as a routine; `calmonitor to-label` says what to label

    false_alarm_every: 1y                 # or 90d, or a number of predictions; `calmonitor design` shows the trade
    accuracy_drop: 0.05                   # also signal when accuracy falls by 5 points; leave out for rare events
    # recall_drop: 0.1                    # for those, or precision_drop; with `threshold`, the probability you act on
    # group_by: patient                   # where rows belong together: a column of the labels, or folder
    # segment_by: camera                  # a column of the labels, whose values each get charts too

    # publish_as: vehicle-calibrated      # register the model with its recalibration, for serving
    # notify: ["${ALERT_URL}"]            # Apprise URLs: Slack, email, PagerDuty, a webhook...
    watch_inputs: true                    # notify of a change in the inputs too, which takes no labels
    # silence: {batches: 3d, labels: 7d}  # say so when input stops for this long
    # keep_for: 365d                      # drop older predictions; signals, reviews and summaries stay

  # churn:                                # a monitor with no model reads tables of predictions
  #   inbox: data/predictions
  #   labels: {url: "sqlite:///crm.db", table: churned, cursor: updated_at}     # either may be in a database
  #   table: {id: customer_id, prob: p_churn, label: churned}   # needed only where the names aren't obvious
