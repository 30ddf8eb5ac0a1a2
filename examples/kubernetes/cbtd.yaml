# Multicast between the pods and nodes of a cluster. docs/mesh.md says how to use it.
apiVersion: v1
kind: Service
metadata:
  name: cbtd
  namespace: cbtd
spec:
  # Headless, so that its name gives every node's address.
  clusterIP: None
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
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cbtd
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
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
            # The ways to pods: a bridge, Calico's veths and Cilium's. Add your plugin's.
            - --interface=cni*
            - --interface=cali*
            - --interface=lxc*
          ports:
            - name: mesh
              containerPort: 2189
              protocol: UDP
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
      volumes:
        - name: key
          secret:
            secretName: cbtd
            defaultMode: 256
        - name: run
          emptyDir: {}
