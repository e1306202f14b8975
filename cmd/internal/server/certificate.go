package server

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// maxPEM bounds a file of certificates.
const maxPEM = 4 << 20

// A pemFile is what a flag's file held at one moment.
type pemFile struct {
	flag, path string
	contents   string
	failure    string // why it could not be read; a string, so that files compare with ==
}

func readPEM(flag, path string) pemFile {
	p := pemFile{flag: flag, path: path}
	if path == "" {
		return p
	}
	file, err := os.Open(path)
	if err != nil {
		p.failure = err.Error()
		return p
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxPEM+1))
	switch {
	case err != nil:
		p.failure = err.Error()
	case len(data) > maxPEM:
		p.failure = fmt.Sprintf("%s is longer than %d bytes", path, maxPEM)
	default:
		p.contents = string(bytes.TrimPrefix(data, []byte("\ufeff")))
	}
	return p
}

func (p pemFile) err() error {
	if p.failure == "" {
		return nil
	}
	return fmt.Errorf("%s: %s", p.flag, p.failure)
}

// pool returns the file's certificates, as authorities.
func (p pemFile) pool() (*x509.CertPool, error) {
	if err := p.err(); err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(p.contents)) {
		return nil, fmt.Errorf("%s: %s holds no certificate in PEM", p.flag, p.path)
	}
	return pool, nil
}

// tlsFiles are the files that configure TLS on the client port.
type tlsFiles struct{ chain, key, clientCA pemFile }

func (f *Flags) readTLSFiles() tlsFiles {
	return tlsFiles{
		chain:    readPEM("--tls-cert", f.TLSCert),
		key:      readPEM("--tls-key", f.TLSKey),
		clientCA: readPEM("--tls-client-ca", f.TLSClientCA),
	}
}

func (files tlsFiles) keyPair() (tls.Certificate, error) {
	if err := errors.Join(files.chain.err(), files.key.err()); err != nil {
		return tls.Certificate{}, err
	}
	pair, err := tls.X509KeyPair([]byte(files.chain.contents), []byte(files.key.contents))
	if err != nil {
		return pair, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	return pair, nil
}

// A certificate is the client port's TLS, as its files have it.
type certificate struct {
	files   tlsFiles
	config  *tls.Config
	leaf    *x509.Certificate
	expires time.Time
}

func (files tlsFiles) parse() (*certificate, error) {
	pair, err := files.keyPair()
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(pair.Certificate[0])
	if err != nil {
		return nil, fmt.Errorf("--tls-cert: %w", err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if files.clientCA.path != "" {
		config.ClientAuth = tls.RequireAndVerifyClientCert
		// A ticket would let a client resume its session after the authority has been replaced.
		config.SessionTicketsDisabled = true
		config.ClientCAs, err = files.clientCA.pool()
	}
	return &certificate{files: files, config: config, leaf: leaf, expires: leaf.NotAfter}, err
}

// Credentials returns what --tls-ca and --password-file give a client; either may be zero. With
// --tls-cert and --tls-key, the client shows that certificate to a server that asks for one.
func (f *Flags) Credentials() (secure *tls.Config, password string, err error) {
	if f.TLSCA != "" {
		secure = &tls.Config{MinVersion: tls.VersionTLS12}
		secure.RootCAs, err = readPEM("--tls-ca", f.TLSCA).pool()
		if err != nil {
			return nil, "", err
		}
		if f.TLSCert != "" {
			secure.GetClientCertificate = f.clientCertificate
		}
	}
	password, err = f.password()
	return secure, password, err
}

// clientCertificate reads the files only when asked, since a tool may share a server's environment
// without being able to read its key.
func (f *Flags) clientCertificate(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	pair, err := f.readTLSFiles().keyPair()
	return &pair, err
}

// trustOwnCertificate returns a client's TLS that accepts only a server with the certificate of
// --tls-cert, whatever its names and dates. It lets a health check run with the server's own flags.
func (f *Flags) trustOwnCertificate() (*tls.Config, error) {
	own, err := f.readTLSFiles().parse()
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:           tls.VersionTLS12,
		GetClientCertificate: f.clientCertificate,
		InsecureSkipVerify:   true, // of the chain; VerifyConnection pins the certificate instead
		VerifyConnection: func(s tls.ConnectionState) error {
			if !s.PeerCertificates[0].Equal(own.leaf) {
				return errors.New("its certificate is not that of --tls-cert; name an authority with --tls-ca")
			}
			return nil
		},
	}, nil
}
