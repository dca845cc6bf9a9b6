# A session cluster for the Flink Kubernetes Operator, and Beam's job server.
# Push the image of deploy/flink/Dockerfile and put its name below. Then:
#   kubectl apply -f deploy/flink/kubernetes.yaml
#   kubectl port-forward deployment/beam-job-server 8098 8099
# and submit with the options in compose.yaml, except --flink_master.
# The job server runs any job that it is sent, so it
# has no Service, and a NetworkPolicy keeps other pods from it.
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: cvm-beam
spec:
  image: flink:2.1.3-java21
  flinkVersion: v2_1
  mode: standalone
  serviceAccount: flink
  flinkConfiguration:
    taskmanager.numberOfTaskSlots: "2"
    execution.checkpointing.dir: file:///flink-data/checkpoints
    execution.checkpointing.savepoint-dir: file:///flink-data/savepoints
    # A failure that recurs at once, such as an unreadable message, ends the job.
    restart-strategy.type: exponential-delay
    restart-strategy.exponential-delay.attempts-before-reset-backoff: "10"
    restart-strategy.exponential-delay.reset-backoff-threshold: 4 min
    # Jobs outlive the job manager's pod.
    high-availability.type: kubernetes
    high-availability.storageDir: file:///flink-data/ha
  podTemplate:
    spec:
      securityContext:
        fsGroup: 9999 # the image's flink user
      containers:
        - name: flink-main-container
          volumeMounts:
            - name: flink-data
              mountPath: /flink-data
      volumes:
        - name: flink-data
          persistentVolumeClaim:
            claimName: flink-data
  jobManager:
    resource:
      cpu: 1
      memory: 2048m
  taskManager:
    replicas: 2
    resource:
      cpu: 1
      memory: 2048m
    podTemplate:
      spec:
        containers:
          # The operator merges this list with the one above by position.
          - name: flink-main-container
          - name: worker
            image: registry.example.com/cvm-beam-worker:0.4.0
            args: [--worker_pool]
            readinessProbe:
              tcpSocket:
                port: 50000
            resources:
              requests:
                cpu: "2"
                memory: 2Gi
            # Name it in a Kafka setting as env:KAFKA_PASSWORD.
            env:
              - name: KAFKA_PASSWORD
                valueFrom:
                  secretKeyRef:
                    name: kafka
                    key: password
                    optional: true
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: flink-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 10Gi
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: beam-job-server
spec:
  selector:
    matchLabels:
      app: beam-job-server
  template:
    metadata:
      labels:
        app: beam-job-server
    spec:
      containers:
        - name: job-server
          image: apache/beam_flink2.1_job_server:2.79.0
          args:
            - --flink-master=cvm-beam-rest:8081
            # Task managers read a job's staged files from here.
            - --artifacts-dir=/flink-data/artifacts
          volumeMounts:
            - name: flink-data
              mountPath: /flink-data
      volumes:
        - name: flink-data
          persistentVolumeClaim:
            claimName: flink-data
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: beam-job-server
spec:
  podSelector:
    matchLabels:
      app: beam-job-server
  policyTypes: [Ingress]
