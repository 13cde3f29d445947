# Only the cluster's own pods and the nightly job may reach it. The operator needs the status port to scale down.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tilespeckle
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: tilespeckle}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: tilespeckle}
        - podSelector:
            matchLabels: {tilespeckle/role: client}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
      ports:
        - {port: 8787, protocol: TCP}
