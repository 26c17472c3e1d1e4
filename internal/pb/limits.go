package pb

// MaxReplicas bounds Policy.Replicas.
const MaxReplicas = 8

// MaxClientReport bounds the encoded size of a ClientReport.
const MaxClientReport = 32 << 10
