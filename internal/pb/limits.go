package pb

// MaxReplicas bounds Policy.Replicas.
const MaxReplicas = 8
