package kv

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
)

// tlsConfig returns how the link's server is verified, or nil without TLS.
//
// The client learns most servers' addresses from another server, and their certificates seldom name an
// address. So such a server's certificate may be for any of its likely names instead.
func (k *link) tlsConfig() *tls.Config {
	given := k.client.cfg.TLS
	if given == nil || k.name == "" {
		return given
	}
	if given.ServerName != "" || given.InsecureSkipVerify { // the user has decided
		return given
	}
	cfg := given.Clone()
	cfg.InsecureSkipVerify = true // of crypto/tls, which takes one name; VerifyConnection does all of it
	cfg.VerifyPeerCertificate = nil
	cfg.VerifyConnection = func(s tls.ConnectionState) error { return verify(given, s, k.likelyNames()) }
	return cfg
}

// likelyNames returns the link's host, the hosts that the client was given, and the server's name.
func (k *link) likelyNames() []string {
	own, _, _ := net.SplitHostPort(k.addr)
	names := []string{own, k.name}
	for _, addr := range k.client.cfg.Addrs {
		host, _, _ := net.SplitHostPort(addr)
		names = append(names, host)
	}
	return names
}

// verify does what crypto/tls does with cfg, but accepts a certificate for any of the names.
func verify(cfg *tls.Config, s tls.ConnectionState, names []string) error {
	leaf := s.PeerCertificates[0]
	opts := x509.VerifyOptions{Roots: cfg.RootCAs, Intermediates: x509.NewCertPool(), DNSName: names[0]}
	if i := slices.IndexFunc(names, func(name string) bool { return leaf.VerifyHostname(name) == nil }); i >= 0 {
		opts.DNSName = names[i]
	}
	if cfg.Time != nil {
		opts.CurrentTime = cfg.Time()
	}
	raw := [][]byte{leaf.Raw}
	for _, c := range s.PeerCertificates[1:] {
		opts.Intermediates.AddCert(c)
		raw = append(raw, c.Raw)
	}
	var err error
	s.VerifiedChains, err = leaf.Verify(opts)
	if err != nil {
		return &tls.CertificateVerificationError{UnverifiedCertificates: s.PeerCertificates, Err: err}
	}
	if cfg.VerifyPeerCertificate != nil {
		err = cfg.VerifyPeerCertificate(raw, s.VerifiedChains)
	}
	if err == nil && cfg.VerifyConnection != nil {
		err = cfg.VerifyConnection(s)
	}
	return err
}
