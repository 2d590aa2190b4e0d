apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: skerry-sentinel
spec:
  serviceName: skerry-sentinel
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: skerry
      app.kubernetes.io/component: sentinel
  template:
    metadata:
      labels:
        app.kubernetes.io/name: skerry
        app.kubernetes.io/component: sentinel
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: skerry
              app.kubernetes.io/component: sentinel
      containers:
        - name: sentinel
          image: redis:7.2-bookworm
          command: [sh, /etc/skerry/start-sentinel.sh]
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
              value: $(POD_NAME).skerry-sentinel.$(NAMESPACE).svc
            - name: FIRST_PRIMARY
              value: skerry-0.skerry-pods.$(NAMESPACE).svc
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - name: sentinel
              containerPort: 26379
          startupProbe:
            tcpSocket:
              port: sentinel
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            tcpSocket:
              port: sentinel
          readinessProbe:
            tcpSocket:
              port: sentinel
          resources:
            requests:
              cpu: 50m
              memory: 64Mi
            limits:
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
            - name: config
              mountPath: /etc/skerry
              readOnly: true
            - name: password
              mountPath: /run/secrets/skerry
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: skerry
        - name: password
          secret:
            secretName: skerry
            defaultMode: 0440
  # The Sentinels must remember the primary even if every pod stops at once.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 100Mi
---
apiVersion: v1
kind: Service
metadata:
  name: skerry-sentinel
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: skerry
    app.kubernetes.io/component: sentinel
  ports:
    - name: sentinel
      port: 26379
      targetPort: sentinel
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: skerry-sentinel
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: skerry
      app.kubernetes.io/component: sentinel
