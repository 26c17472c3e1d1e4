package tools

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

const sqlite = `sqlite3 -bail -init /dev/null -batch -cmd '.timeout 120000' db "$1"`

func TestSQLite(t *testing.T) {
	onTwoMounts(t, []string{"sqlite3"}, func(t *testing.T, a, b string) {
		run(t, a, sqlite, `
create table t(id integer primary key, body text);
with recursive n(i) as (select 1 union all select i + 1 from n where i < 4000) insert into t select i, printf('%0300d', i) from n;
create index bodies on t(body);
begin; delete from t; rollback;
delete from t where id % 2 = 0; vacuum;`)
		expect(t, b, sqlite, "ok\n2000|4000000", `pragma integrity_check; select count(*), sum(cast(body as integer)) from t`)
	})
}

func TestSQLiteWrittenFromTwoMounts(t *testing.T) {
	const transactions = 60
	onTwoMounts(t, []string{"sqlite3"}, func(t *testing.T, a, b string) {
		run(t, a, sqlite, `create table counter(n); insert into counter values (0); create table log(n unique, padding)`)
		var writers errgroup.Group
		for _, dir := range []string{a, b} {
			writers.Go(func() error {
				// The read between transactions leaves the other writer a gap.
				const one = `begin immediate; update counter set n = n + 1; insert into log select n, zeroblob(3000) from counter; commit; select count(*) from log;`
				if output, err := try(dir, sqlite, strings.Repeat(one, transactions)); err != nil {
					return fmt.Errorf("%w: %s", err, output)
				}
				return nil
			})
		}
		tc.Check(t, writers.Wait())
		for _, dir := range []string{a, b} {
			expect(t, dir, sqlite, fmt.Sprintf("ok\n%d|%[1]d", 2*transactions), `pragma integrity_check; select count(*), max(n) from log`)
		}
	})
}
