package auth

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
)

// ErrWrongCluster means that the server's CA is not the pinned one.
var ErrWrongCluster = errors.New("the server belongs to another cluster: its CA does not match the fingerprint in the configuration")

// CA is a cluster's certificate authority, in DER and PKCS #8.
type CA struct {
	Certificate, Key []byte
}

// Trust rests on the pin alone, so certificates never expire and a wrong
// clock cannot lock anyone out.
func template(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Unix(0, 0),
		NotAfter:  time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
}

// NewCA makes an authority.
func NewCA() (CA, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return CA{}, err
	}
	t := template("Furrow cluster CA")
	t.IsCA, t.BasicConstraintsValid, t.KeyUsage = true, true, x509.KeyUsageCertSign
	certificate, err := x509.CreateCertificate(rand.Reader, t, t, public, private)
	if err != nil {
		return CA{}, err
	}
	key, err := x509.MarshalPKCS8PrivateKey(private)
	return CA{Certificate: certificate, Key: key}, err
}

// Fingerprint is what clients pin.
func (ca CA) Fingerprint() string {
	sum := sha256.Sum256(ca.Certificate)
	return "sha256:" + hex.EncodeToString(sum[:])
}

// ServerTLS returns gfmd's side of TLS, with a fresh certificate.
func (ca CA) ServerTLS() (*tls.Config, error) {
	parent, err := x509.ParseCertificate(ca.Certificate)
	if err != nil {
		return nil, fmt.Errorf("read the cluster CA: %w", err)
	}
	signer, err := x509.ParsePKCS8PrivateKey(ca.Key)
	if err != nil {
		return nil, fmt.Errorf("read the cluster CA's key: %w", err)
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.CreateCertificate(rand.Reader, template("gfmd"), parent, public, signer)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{leaf, ca.Certificate}, PrivateKey: private}},
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}, nil
}

// ClientTLS accepts only a server whose certificate the pinned CA signed.
func ClientTLS(fingerprint string) *tls.Config {
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		DynamicRecordSizingDisabled: true,
		InsecureSkipVerify:          true, // host names mean nothing here; VerifyConnection checks the pin
		VerifyConnection: func(s tls.ConnectionState) error {
			chain := s.PeerCertificates
			if len(chain) != 2 || !strings.EqualFold(CA{Certificate: chain[1].Raw}.Fingerprint(), fingerprint) ||
				chain[0].CheckSignatureFrom(chain[1]) != nil {
				return ErrWrongCluster
			}
			return nil
		},
	}
}
