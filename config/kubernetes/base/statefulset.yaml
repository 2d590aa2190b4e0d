apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: skerry
spec:
  serviceName: skerry-pods
  replicas: 1
  # A pod that is waiting to sync must not keep the others from starting.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: skerry
      app.kubernetes.io/component: server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: skerry
        app.kubernetes.io/component: server
    spec:
      automountServiceAccountToken: false
      # Time for the final snapshot. Raise it along with the memory limit.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: skerry
          image: skerry:0.1.0
          command: [skerry, /etc/skerry/skerry.conf]
          ports:
            - name: redis
              containerPort: 6379
            - name: metrics
              containerPort: 9121
          # /healthz holds while the data loads, so a large file cannot get the pod killed.
          startupProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests:
              cpu: "2"
              memory: 2Gi
            limits:
              cpu: "2"
              memory: 2Gi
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
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
