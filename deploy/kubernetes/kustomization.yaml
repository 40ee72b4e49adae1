# kubectl create secret generic tidewheel --from-literal=token="$(openssl rand -hex 24)"
# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - data.yaml
  - drivers.yaml
  - executors.yaml
configMapGenerator:
  - name: tidewheel
    literals:
      - TIDEWHEEL_MASTER=tidewheel-driver-1.tidewheel-driver:7077,tidewheel-driver-2.tidewheel-driver:7077,tidewheel-driver-3.tidewheel-driver:7077
      - TIDEWHEEL_PEERS=1=tidewheel-driver-1.tidewheel-driver:7077,2=tidewheel-driver-2.tidewheel-driver:7077,3=tidewheel-driver-3.tidewheel-driver:7077
      - TIDEWHEEL_LOG_FORMAT=json
images:
  # Name the registry that you pushed the image to.
  - name: tidewheel
    newName: tidewheel
    newTag: 0.1.0
