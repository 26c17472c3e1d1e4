package etcdkv

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/furrowfs/furrow/internal/kv/sharedkv"
	"github.com/furrowfs/furrow/internal/size"
)

const (
	// defaultQuota is etcd's own.
	defaultQuota = 2 << 30
	// In percent of the quota: where the warning starts, where views are no longer
	// spared, and where no more files are made.
	warnAt, urgentAt, fullAt = 60, 80, 85
)

// quota is what a member's metrics last said. It belongs to Tend.
type quota struct {
	bytes int64
	asked time.Time
}

func (b *backend) Tend(ctx context.Context, h sharedkv.Host) (health sharedkv.Health, err error) {
	if time.Since(b.quota.asked) > time.Minute {
		b.quota = quota{cmp.Or(b.quotaInMetrics(ctx, h), b.quota.bytes), time.Now()}
	}
	c, err := b.client(ctx, h)
	if err != nil {
		return health, err
	}
	status, err := etcdserverpb.NewMaintenanceClient(c.ActiveConnection()).Status(ctx, new(etcdserverpb.StatusRequest))
	// The quota is on the file, but that grows only when it has no free page.
	health = sharedkv.Health{
		Engine: "etcd " + status.GetVersion(), Bytes: status.GetDbSizeInUse(), Quota: cmp.Or(max(status.GetDbSizeQuota(), 0), b.quota.bytes, defaultQuota),
	}
	percent := 100 * health.Bytes / health.Quota
	if health.Full = percent >= fullAt; percent >= warnAt {
		health.Warnings = append(health.Warnings, fmt.Sprintf(
			"etcd uses %d%% of its quota of %v, and from %d%% no file can be made: remove some, raise --quota-backend-bytes, or move to PostgreSQL",
			percent, size.Bytes(health.Quota), fullAt))
	} else if 100*status.GetDbSize()/health.Quota >= fullAt {
		health.Warnings = append(health.Warnings, "etcd's file is near its quota, though much of it is free: run etcdctl defrag on one member after another")
	}
	if failure := b.compactIfDue(h, health.Quota, percent >= urgentAt); failure != nil {
		health.Warnings = append(health.Warnings, fmt.Sprintf("etcd's history cannot be compacted: %v", failure))
	}
	return health, err
}

// quotaInMetrics is for etcd before 3.6, whose status lacks the quota. It returns
// zero if the member does not tell.
func (b *backend) quotaInMetrics(ctx context.Context, h sharedkv.Host) int64 {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, b.url(h)+"/metrics", nil)
	if err != nil {
		return 0
	}
	reply, err := (&http.Transport{TLSClientConfig: b.config.TLS.Clone(), DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return 0
	}
	defer reply.Body.Close()
	for lines := bufio.NewScanner(io.LimitReader(reply.Body, 16<<20)); lines.Scan(); {
		if value, found := strings.CutPrefix(lines.Text(), "etcd_server_quota_backend_bytes "); found {
			bytes, _ := strconv.ParseFloat(value, 64)
			return max(int64(bytes), 0)
		}
	}
	return 0
}
