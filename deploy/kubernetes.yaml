# Three durable regservers. docs/deploying.md has the steps.
#
# NOT RUN ON A CLUSTER: a test decodes this file strictly, and starts the server with its environment.

# The servers find each other through this Service. None is ready before the group is founded, so it
# must publish those that are not.
apiVersion: v1
kind: Service
metadata:
  name: pilha-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: pilha
  ports:
    - {name: group-tcp, port: 7946, protocol: TCP}
    - {name: group-udp, port: 7946, protocol: UDP}
    - {name: http, port: 8080}
---
# Clients connect to this one, which leads only to servers that are serving.
apiVersion: v1
kind: Service
metadata:
  name: pilha
spec:
  selector:
    app.kubernetes.io/name: pilha
  ports:
    - {name: clients, port: 7000}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pilha
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: pilha
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pilha
spec:
  serviceName: pilha-peers
  replicas: 3 # keep PILHA_EXPECT equal to this
  # The first server is not ready until the others run, so all must start together.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: pilha
  template:
    metadata:
      labels:
        app.kubernetes.io/name: pilha
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15 # above --timeout
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: pilha
      containers:
        - name: server
          image: pilha # as you have named it in your registry
          imagePullPolicy: IfNotPresent
          command: [/regserver] # or /graphserver, or /kvserver
          env:
            - {name: PILHA_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: PILHA_ADVERTISE, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: PILHA_BIND, value: ":7946"}
            - {name: PILHA_JOIN, value: pilha-peers}
            - {name: PILHA_EXPECT, value: "3"}
            - {name: PILHA_DATA, value: /data/state}
            - {name: PILHA_LISTEN, value: ":7000"}
            - {name: PILHA_HTTP, value: ":8080"}
            - {name: PILHA_KEY_FILE, value: /secrets/key}
            - {name: PILHA_PASSWORD_FILE, value: /secrets/password}
            - {name: PILHA_LOG_FORMAT, value: json}
          ports:
            - {name: group-tcp, containerPort: 7946, protocol: TCP}
            - {name: group-udp, containerPort: 7946, protocol: UDP}
            - {name: clients, containerPort: 7000}
            - {name: http, containerPort: 8080}
          # A server may take long to read a large directory, and answers nothing before it has.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 300
          # This does not depend on the group, since a restart would not bring a majority back.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 3
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 3
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: pilha, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
