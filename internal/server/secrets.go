package server

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/base64"
	"fmt"

	"github.com/pilha-go/pilha/internal/console"
	"github.com/pilha-go/pilha/layers/transport"
)

func keygen() error {
	key := make([]byte, transport.KeySize)
	_, _ = rand.Read(key) // documented never to fail
	if _, err := fmt.Println(base64.StdEncoding.EncodeToString(key)); err != nil {
		return fmt.Errorf("cannot write the key: %w", err)
	}
	return nil
}

// key reads --key-file. It is nil without that flag.
func (f *Flags) key() ([]byte, error) {
	if f.KeyFile == "" {
		return nil, nil
	}
	text, err := console.ReadSecret(f.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("--key-file: %w", err)
	}
	key, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(key) != transport.KeySize {
		return nil, fmt.Errorf("--key-file: %s does not hold %d bytes in base64; make a key with keygen", f.KeyFile, transport.KeySize)
	}
	return key, nil
}

// clientPort reads the files that guard the client port.
func (f *Flags) clientPort() (port console.Port, err error) {
	if f.PasswordFile != "" {
		if port.Password, err = console.ReadSecret(f.PasswordFile); err != nil {
			return port, fmt.Errorf("--password-file: %w", err)
		}
	}
	if f.TLSCert != "" {
		cert, err := tls.LoadX509KeyPair(f.TLSCert, f.TLSKey)
		if err != nil {
			return port, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		port.TLS = &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
	}
	return port, nil
}
