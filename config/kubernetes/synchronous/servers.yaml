apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: skerry
spec:
  template:
    spec:
      containers:
        - name: skerry
          env:
            # 1 survives the loss of any one pod, and goes on taking writes.
            # 2 survives every partition too, but refuses writes while any pod is away.
            - name: SKERRY_MIN_SYNC_REPLICAS
              value: "1"
