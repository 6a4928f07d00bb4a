apiVersion: v1
kind: Service
metadata:
  name: d1sync-cache
  labels: &labels {app.kubernetes.io/name: d1sync, app.kubernetes.io/component: cache}
spec:
  selector: *labels
  ports:
    - {name: https, port: 8443, targetPort: https}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: d1sync-cache
  labels: &labels {app.kubernetes.io/name: d1sync, app.kubernetes.io/component: cache}
spec:
  # Each pod would download each file for itself.
  replicas: 1
  serviceName: d1sync-cache
  selector: {matchLabels: *labels}
  template:
    metadata: {labels: *labels}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: cache
          image: d1sync:0.1.0
          args:
            - cache
            - --data-dir=/var/lib/d1sync/data
            - --listen=0.0.0.0:8443
            - --repositories=/etc/d1sync/cache/repositories.toml
            # The jobs of a whole node may come from one address.
            - --max-connections-per-address=4096
            - --log-format=json
          envFrom:
            - configMapRef: {name: d1sync-cache-settings}
          env:
            - {name: D1SYNC_TLS_CERT, value: /etc/d1sync/tls/tls.crt}
            - {name: D1SYNC_TLS_KEY, value: /etc/d1sync/tls/tls.key}
            - {name: D1SYNC_TLS_CA, value: /etc/d1sync/tls/ca.crt}
            # For `kubectl exec d1sync-cache-0 -- d1sync cache warm …`.
            - {name: D1SYNC_URL, value: "https://d1sync-cache:8443"}
          ports:
            - {name: https, containerPort: 8443}
          # A start reads the record of each file.
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 900
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Most of it is for the page cache, which counts against the limit.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/d1sync}
            - {name: tls, mountPath: /etc/d1sync/tls, readOnly: true}
            - {name: repositories, mountPath: /etc/d1sync/cache, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: d1sync-cache-tls, defaultMode: 0440}
        - name: repositories
          configMap: {name: d1sync-cache-repositories}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 500Gi}}
