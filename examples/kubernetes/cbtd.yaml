# Multicast between the pods of the namespaces labelled cbtd/multicast=enabled, and the nodes.
# docs/kubernetes.md says how to use it.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cbtd
  namespace: cbtd
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cbtd
rules:
  - apiGroups: [""]
    resources: [namespaces, pods]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cbtd
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: cbtd
subjects:
  - kind: ServiceAccount
    name: cbtd
    namespace: cbtd
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: cbtd
# The highest outside Kubernetes' own classes, which some providers reserve for kube-system.
value: 1000000000
description: The multicast router outlasts the pods that depend on it.
---
apiVersion: v1
kind: Service
metadata:
  name: cbtd
  namespace: cbtd
spec:
  # Headless, so that its name gives every node's address.
  clusterIP: None
  # A router is ready only once it has found another.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: cbtd
  ports:
    - name: mesh
      port: 2189
      protocol: UDP
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cbtd
  namespace: cbtd
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: cbtd
  # The new pod starts beside the old, and takes over. With `ports`, the scheduler would forbid that.
  updateStrategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cbtd
    spec:
      serviceAccountName: cbtd
      priorityClassName: cbtd
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      tolerations:
        - operator: Exists
      containers:
        - name: cbtd
          # Build it from the Dockerfile, and put it where the nodes can pull it.
          image: cbtd
          imagePullPolicy: IfNotPresent
          command: [cbtd, run]
          args:
            - --peer=cbtd.cbtd.svc
            - --key-file=/etc/cbtd-key/key
            - --kubernetes=$(NODE)
            - --take-over=/run/cbtd-node/hand-over.sock
          env:
            - name: NODE
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
          # On a port of the node, the old pod would answer for the new.
          readinessProbe:
            exec:
              command: [cbtd, health]
            periodSeconds: 3
            timeoutSeconds: 2
          resources:
            requests:
              cpu: 100m
              memory: 64Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
              add: [NET_RAW, NET_ADMIN]
          volumeMounts:
            - name: key
              mountPath: /etc/cbtd-key
              readOnly: true
            - name: run
              mountPath: /run/cbtd
            - name: node
              mountPath: /run/cbtd-node
      volumes:
        - name: key
          secret:
            secretName: cbtd
            defaultMode: 256
        - name: run
          emptyDir: {}
        - name: node
          hostPath:
            path: /run/cbtd-kubernetes
            type: DirectoryOrCreate
