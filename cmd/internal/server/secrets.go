package server

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/layers/transport"
)

// renewalCheckEvery is how often the certificate's files are read, in case they have been renewed.
const renewalCheckEvery = 2 * time.Second

func keygen() error {
	key := make([]byte, transport.KeySize)
	_, _ = rand.Read(key) // documented never to fail
	if _, err := fmt.Println(base64.StdEncoding.EncodeToString(key)); err != nil {
		return fmt.Errorf("cannot write the key: %w", err)
	}
	return nil
}

// secrets are the keys, password and certificate in use. Each is nil without its flag.
type secrets struct {
	flags       *Flags
	keyring     *transport.Keyring
	password    atomic.Pointer[string]
	certificate atomic.Pointer[certificate]

	// These belong to the goroutine that loads.
	keyCount     int
	refusedFiles tlsFiles  // the last files that could not be used
	refusals     int       // how often in a row they have been read
	warnedAt     time.Time // when the log last told of the certificate's expiry
}

func loadSecrets(f *Flags) (*secrets, error) {
	s := &secrets{flags: f}
	if f.KeyFile != "" {
		s.keyring = &transport.Keyring{}
	}
	return s, s.load()
}

// load reads all of the files. If one is bad, nothing changes.
func (s *secrets) load() error {
	keys, err := s.flags.keys()
	if err != nil {
		return err
	}
	password, err := s.flags.password()
	if err != nil {
		return err
	}
	var cert *certificate
	if s.flags.TLSCert != "" {
		cert, err = s.flags.readTLSFiles().parse()
		if err != nil {
			return err
		}
	}
	if s.keyring != nil {
		if err := s.keyring.Set(keys...); err != nil {
			return fmt.Errorf("--key-file: %w", err)
		}
	}
	s.keyCount = len(keys)
	s.password.Store(&password)
	s.useCertificate(cert)
	return nil
}

func (s *secrets) useCertificate(cert *certificate) {
	s.certificate.Store(cert)
	s.warnedAt = time.Time{}
	s.checkExpiry()
}

// keys reads --key-file.
func (f *Flags) keys() (keys [][]byte, _ error) {
	if f.KeyFile == "" {
		return nil, nil
	}
	words, err := console.ReadSecrets(f.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("--key-file: %w", err)
	}
	if len(words) == 0 {
		return nil, fmt.Errorf("--key-file: %s holds no key; make a key with keygen", f.KeyFile)
	}
	for i, word := range words {
		key, err := base64.StdEncoding.DecodeString(word)
		if err != nil || len(key) != transport.KeySize {
			return nil, fmt.Errorf("--key-file: key %d of %s is not %d bytes in base64; make a key with keygen",
				i+1, f.KeyFile, transport.KeySize)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

// password reads --password-file.
func (f *Flags) password() (string, error) {
	if f.PasswordFile == "" {
		return "", nil
	}
	password, err := console.ReadSecret(f.PasswordFile)
	if err != nil {
		return "", fmt.Errorf("--password-file: %w", err)
	}
	return password, nil
}

// guard makes a port ask for the password, and speak TLS, if the flags say so.
func (s *secrets) guard(port *console.Port) {
	if s.flags.PasswordFile != "" {
		port.Password = func() string { return *s.password.Load() }
	}
	if s.flags.TLSCert != "" {
		port.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			return s.certificate.Load().config, nil
		}}
	}
}

// watch loads the secrets again at each SIGHUP, and the certificate when its files change, until ctx ends.
func (s *secrets) watch(ctx context.Context, hangups <-chan os.Signal) {
	var renewalChecks <-chan time.Time
	if s.flags.TLSCert != "" {
		renewalChecks = time.Tick(renewalCheckEvery)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-renewalChecks:
			s.renewCertificate()
			s.checkExpiry()
		case <-hangups:
			s.reload()
		}
	}
}

func (s *secrets) reload() {
	if err := s.load(); err != nil {
		slog.Error("the secrets were not reloaded, and all stay as they were",
			"why", err, "event", logevent.ServerSecretsKept)
		return
	}
	slog.Info("reloaded the secrets",
		"keys", s.keyCount, "password", s.flags.PasswordFile != "", "certificate", s.flags.TLSCert != "",
		"event", logevent.ServerSecretsReloaded)
}

func (s *secrets) renewCertificate() {
	files := s.flags.readTLSFiles()
	if files == s.certificate.Load().files {
		return
	}
	cert, err := files.parse()
	if err == nil {
		slog.Info("the certificate has been renewed", "expires", cert.expires)
		s.useCertificate(cert)
		return
	}
	if files != s.refusedFiles {
		s.refusedFiles = files
		s.refusals = 0
	}
	s.refusals++
	if s.refusals == 2 { // the first time, a renewal may have been under way
		slog.Error("the certificate's files have changed, but cannot be used; the old one stays",
			"why", err, "event", logevent.ServerCertificateUnusable)
	}
}

const (
	// The log warns once in warnEvery of a certificate that expires within expiresSoon.
	expiresSoon = 14 * 24 * time.Hour
	warnEvery   = 24 * time.Hour
)

func (s *secrets) checkExpiry() {
	cert := s.certificate.Load()
	now := time.Now()
	if cert == nil || cert.expires.Sub(now) > expiresSoon {
		return
	}
	hasExpired := now.After(cert.expires)
	justExpired := hasExpired && s.warnedAt.Before(cert.expires)
	if !justExpired && now.Sub(s.warnedAt) < warnEvery {
		return
	}
	s.warnedAt = now
	if hasExpired {
		slog.Error("the certificate has expired, so clients will refuse it",
			"file", s.flags.TLSCert, "expired", cert.expires, "event", logevent.ServerCertificateExpired)
	} else {
		slog.Warn("the certificate expires soon",
			"file", s.flags.TLSCert, "expires", cert.expires, "event", logevent.ServerCertificateExpiring)
	}
}
