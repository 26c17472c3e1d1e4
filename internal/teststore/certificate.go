package teststore

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	tc "github.com/furrowfs/furrow/internal/testcluster"
)

// Certificate is the files of one that signs itself, and serves both ends.
type Certificate struct{ Cert, Key string }

// NewCertificate writes a certificate for the hosts of addresses into dir.
func NewCertificate(t testing.TB, dir string, addresses ...string) Certificate {
	t.Helper()
	key := tc.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, address := range addresses {
		template.IPAddresses = append(template.IPAddresses, tc.Must(net.ResolveTCPAddr("tcp", address))(t).IP)
	}
	c := Certificate{filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")}
	signed := tc.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))(t)
	tc.Check(t, os.WriteFile(c.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), 0o644))
	tc.Check(t, os.WriteFile(c.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: tc.Must(x509.MarshalPKCS8PrivateKey(key))(t)}), 0o600))
	return c
}
