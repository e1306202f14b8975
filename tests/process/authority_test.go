//go:build unix

package process

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// An authority signs certificates for one test.
type authority struct {
	t    *testing.T
	cert *x509.Certificate
	key  ed25519.PrivateKey
	file string // of its certificate
}

// A credential is the files of a certificate and its key.
type credential struct{ cert, key string }

func pemFile(t *testing.T, kind string, der []byte) string {
	return tempFile(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
}

func newAuthority(t *testing.T) *authority {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, NotAfter: time.Now().AddDate(1, 0, 0),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	cert, err := x509.ParseCertificate(der)
	require.NoError(t, err)
	return &authority{t, cert, private, pemFile(t, "CERTIFICATE", der)}
}

func (a *authority) pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(a.cert)
	return pool
}

func (a *authority) issue(lifetime time.Duration, names ...string) credential {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	require.NoError(a.t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(lifetime), DNSNames: names}
	der, err := x509.CreateCertificate(rand.Reader, template, a.cert, public, a.key)
	require.NoError(a.t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(a.t, err)
	return credential{pemFile(a.t, "CERTIFICATE", der), pemFile(a.t, "PRIVATE KEY", key)}
}

func (c credential) flags() []string { return []string{"--tls-cert", c.cert, "--tls-key", c.key} }

// replaceWith puts another's files in place of this one's.
func (c credential) replaceWith(t *testing.T, other credential) {
	require.NoError(t, os.Rename(other.cert, c.cert))
	require.NoError(t, os.Rename(other.key, c.key))
}

// useTLS has the test's clients speak TLS to the server.
func (s *server) useTLS(cfg *tls.Config) {
	s.dial = func(addr string) (net.Conn, error) {
		return tls.DialWithDialer(&net.Dialer{Timeout: patience}, "tcp", addr, cfg)
	}
}
