apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: skerry
spec:
  replicas: 3
  # Lets the Sentinels see a restarted pod as a sound replica before the next one goes.
  minReadySeconds: 15
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: skerry
              app.kubernetes.io/component: server
      containers:
        - name: skerry
          command: [sh, /etc/skerry/start-server.sh]
          lifecycle:
            preStop:
              exec:
                command: [sh, /etc/skerry/hand-over.sh]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: SENTINELS
              value: >-
                skerry-sentinel-0.skerry-sentinel.$(NAMESPACE).svc
                skerry-sentinel-1.skerry-sentinel.$(NAMESPACE).svc
                skerry-sentinel-2.skerry-sentinel.$(NAMESPACE).svc
            - name: OWN_ADDRESS
              value: $(POD_NAME).skerry-pods.$(NAMESPACE).svc
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
