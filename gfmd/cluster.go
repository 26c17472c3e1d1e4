package gfmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/furrowfs/furrow/gfmd/internal/namespace"
	"github.com/furrowfs/furrow/gfmd/internal/record"
	"github.com/furrowfs/furrow/internal/auth"
	"github.com/furrowfs/furrow/internal/config"
	"github.com/furrowfs/furrow/internal/id"
	"github.com/furrowfs/furrow/internal/pb"
)

const leftAlone = config.FileName + " is left as it is; mend it, or remove it and restart"

// loadCluster reads the cluster's keys, or makes them, and keeps cluster.toml true.
func (s *Server) loadCluster(ctx context.Context) error {
	path := filepath.Join(s.config.Dir, config.FileName)
	written, unread := config.Load(path)
	s.cluster = new(pb.ClusterRecord)
	err := s.db.Run(ctx, func(tx *record.Tx) (err error) {
		format := new(pb.FormatRecord)
		switch {
		case tx.Get(record.LoadingKey, &pb.Empty{}):
			return record.ErrHalfLoaded
		case tx.Get(record.FormatKey, format) && format.Version != record.Format:
			return record.CheckFormat(format)
		case tx.Get(record.ClusterKey, s.cluster):
			return nil
		case !errors.Is(unread, fs.ErrNotExist):
			return fmt.Errorf("%s describes a cluster, but the metadata store is empty; put the store back (furrow meta load), or remove that file to found a new cluster", path)
		}
		s.cluster, err = found(tx)
		return err
	})
	if err != nil {
		return err
	}
	s.access = config.Cluster{
		Addresses:  []string{s.config.address(s.listener)},
		CA:         auth.CA{Certificate: s.cluster.CaCertificate}.Fingerprint(),
		Credential: s.Issue(s.cluster.Admin),
		Path:       path,
	}
	if unread != nil && !errors.Is(unread, fs.ErrNotExist) {
		s.config.Log.Warn(leftAlone, "error", unread)
		return nil
	}
	if unread == nil && written.CA == s.access.CA && slices.Contains(written.Addresses, s.access.Addresses[0]) {
		return s.config.renewAccess(s.access.Credential)
	}
	return s.access.Save(path)
}

// found makes a cluster, whose top directory belongs to whoever runs this process.
func found(tx *record.Tx) (*pb.ClusterRecord, error) {
	ca, err := auth.NewCA()
	if err != nil {
		return nil, err
	}
	cluster := &pb.ClusterRecord{
		Id: id.Bytes(8), CaCertificate: ca.Certificate, CaKey: ca.Key, CredentialKeys: auth.NewKeys(), GrantKeys: auth.NewKeys(),
		Admin: &pb.Claims{Id: uint64(id.Random[id.Credential]()), Role: pb.Role_ROLE_ADMIN},
	}
	tx.Put(record.FormatKey, &pb.FormatRecord{Version: record.Format})
	tx.Put(record.ClusterKey, cluster)
	namespace.NewRoot(tx, uint32(os.Geteuid()), uint32(os.Getegid()))
	return cluster, nil
}

// Issue makes the credential for claims.
func (s *Server) Issue(claims *pb.Claims) auth.Credential {
	return auth.Keys(s.cluster.CredentialKeys).Issue(claims)
}

// listen takes the port from last time in place of any port, if it is free, so
// that copies of cluster.toml stay good.
func (c Config) listen() (net.Listener, error) {
	host, port, _ := net.SplitHostPort(c.Listen)
	if written, err := config.Load(filepath.Join(c.Dir, config.FileName)); err == nil && port == "0" {
		_, port, _ = net.SplitHostPort(written.Addresses[0])
		if l, err := net.Listen("tcp", net.JoinHostPort(host, port)); err == nil {
			return l, nil
		}
	}
	return net.Listen("tcp", c.Listen)
}

// address is where others find the server on l. One that listens everywhere gives
// the first address of the host that is not loopback.
func (c Config) address(l net.Listener) string {
	if _, _, err := net.SplitHostPort(c.Advertise); err == nil {
		return c.Advertise
	}
	local := l.Addr().(*net.TCPAddr)
	host := local.IP
	if host.IsUnspecified() {
		host = net.IPv4(127, 0, 0, 1)
		addresses, _ := net.InterfaceAddrs()
		for _, a := range slices.Backward(addresses) {
			if n, ok := a.(*net.IPNet); ok && n.IP.IsGlobalUnicast() && (n.IP.To4() != nil || host.IsLoopback()) {
				host = n.IP
			}
		}
	}
	return net.JoinHostPort(cmp.Or(c.Advertise, host.String()), strconv.Itoa(local.Port))
}
