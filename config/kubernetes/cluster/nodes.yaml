apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: skerry
spec:
  replicas: 6
  # Lets a restarted pod's shard settle before the next one goes.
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
          command: [sh, /etc/skerry/start-node.sh]
          ports:
            - name: redis
              containerPort: 6379
            - name: bus
              containerPort: 16379
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: FOUNDERS
              value: >-
                skerry-0.skerry-pods.$(NAMESPACE).svc
                skerry-1.skerry-pods.$(NAMESPACE).svc
                skerry-2.skerry-pods.$(NAMESPACE).svc
                skerry-3.skerry-pods.$(NAMESPACE).svc
                skerry-4.skerry-pods.$(NAMESPACE).svc
                skerry-5.skerry-pods.$(NAMESPACE).svc
            - name: OWN_ADDRESS
              value: $(POD_NAME).skerry-pods.$(NAMESPACE).svc
