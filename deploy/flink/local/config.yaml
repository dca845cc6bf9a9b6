# A one-machine cluster for flink.sh, which adds the ports and directories.
jobmanager.rpc.address: 127.0.0.1
jobmanager.bind-host: 127.0.0.1
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
metrics.internal.query-service.port: "0"
web.submit.enable: false

taskmanager.numberOfTaskSlots: 4
parallelism.default: 2
# With several task managers, spread each job over all of them.
taskmanager.load-balance.mode: SLOTS

# Beam is already on every process's class path.
classloader.resolve-order: parent-first

# Notice a dead task manager in seconds. A job with checkpoints then waits for the next one.
heartbeat.interval: 2 s
heartbeat.timeout: 60 s

# A failure that recurs at once, such as an unreadable message, ends the job.
restart-strategy.type: exponential-delay
restart-strategy.exponential-delay.attempts-before-reset-backoff: 10
restart-strategy.exponential-delay.reset-backoff-threshold: 4 min

# Flink's own start scripts work these out; a task manager started by hand needs each one.
taskmanager.cpu.cores: 2
taskmanager.memory.framework.heap.size: 128m
taskmanager.memory.framework.off-heap.size: 128m
taskmanager.memory.task.heap.size: 896m
taskmanager.memory.task.off-heap.size: 256m
taskmanager.memory.managed.size: 512m
taskmanager.memory.network.min: 256m
taskmanager.memory.network.max: 256m
taskmanager.memory.jvm-metaspace.size: 256m
taskmanager.memory.jvm-overhead.min: 192m
taskmanager.memory.jvm-overhead.max: 192m

# On a busy machine, deploying a large job takes longer than the default 10 s.
pekko.ask.timeout: 120 s
