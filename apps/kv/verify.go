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
func (l *link) tlsConfig() *tls.Config {
	given := l.env.cfg.TLS
	if given == nil || l.name == "" {
		return given
	}
	if given.ServerName != "" || given.InsecureSkipVerify { // the user has decided
		return given
	}
	cfg := given.Clone()
	// The check in crypto/tls takes only one name, so it is turned off. VerifyConnection does all of it.
	cfg.InsecureSkipVerify = true
	cfg.VerifyPeerCertificate = nil
	cfg.VerifyConnection = func(s tls.ConnectionState) error { return verify(given, s, l.likelyNames()) }
	return cfg
}

// likelyNames returns the link's host, the hosts that the client was given, and the server's name.
func (l *link) likelyNames() []string {
	own, _, _ := net.SplitHostPort(l.addr)
	names := []string{own, l.name}
	for _, addr := range l.env.cfg.Addrs {
		host, _, _ := net.SplitHostPort(addr)
		names = append(names, host)
	}
	return names
}

// verify does what crypto/tls does with cfg, but accepts a certificate for any of the names.
func verify(cfg *tls.Config, s tls.ConnectionState, names []string) error {
	leaf := s.PeerCertificates[0]
	opts := x509.VerifyOptions{Roots: cfg.RootCAs, Intermediates: x509.NewCertPool(), DNSName: names[0]}
	isCertified := func(name string) bool { return leaf.VerifyHostname(name) == nil }
	if i := slices.IndexFunc(names, isCertified); i >= 0 {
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
