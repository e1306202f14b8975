package console

// redisVersion is that of the Redis whose protocol the port follows. Clients choose their commands by it.
const redisVersion = "7.0.0"

// A redisError is the whole text of an error reply, in Redis's words.
type redisError string

func (e redisError) Error() string { return string(e) }

// A helloRequest is what a client asks for in HELLO.
type helloRequest struct {
	protocol       int64 // or zero, to leave it as it is
	user, password Word  // nil without AUTH
}

func (g *gate) hello(args []Word, out *Replies) {
	h, err := parseHello(args)
	if h.protocol != 0 { // the client reads RESP, even if it has sent a line
		out.resp = true
	}
	switch {
	case err != nil:
		out.RedisError(err.Error())
	case h.user != nil && (!h.user.Is(defaultUser) || !g.isPassword(h.password)):
		out.RedisError("WRONGPASS invalid username-password pair or user is disabled.")
		g.countGuess(out)
	case h.user == nil && !g.open:
		out.RedisError("NOAUTH HELLO must be called with the client already authenticated; " +
			"use HELLO 3 AUTH default and the password")
	default:
		g.admit()
		if h.protocol != 0 {
			out.resp3 = h.protocol == 3
		}
		g.describeServer(out)
	}
}

func parseHello(args []Word) (h helloRequest, err error) {
	if len(args) == 0 {
		return h, nil
	}
	h.protocol, err = args[0].Int()
	if err != nil {
		return helloRequest{}, redisError("ERR Protocol version is not an integer or out of range")
	}
	if h.protocol != 2 && h.protocol != 3 {
		return h, redisError("NOPROTO unsupported protocol version")
	}
	for args = args[1:]; len(args) > 0; {
		switch {
		case args[0].Is("AUTH") && len(args) >= 3:
			h.user = args[1]
			h.password = args[2]
			args = args[3:]
		case args[0].Is("SETNAME") && len(args) >= 2:
			args = args[2:]
		default:
			return h, redisError("ERR Syntax error in HELLO option " + args[0].Quoted())
		}
	}
	return h, nil
}

func (g *gate) describeServer(out *Replies) {
	protocol := int64(2)
	if out.resp3 {
		protocol = 3
	}
	fields := []struct {
		name  string
		value func()
	}{
		{"server", func() { out.Bytes("pilha") }},
		{"version", func() { out.Bytes(redisVersion) }},
		{"proto", func() { out.Int(protocol) }},
		{"id", func() { out.Int(g.id) }},
		{"mode", func() { out.Bytes("standalone") }},
		{"role", func() { out.Bytes("master") }},
		{"modules", func() { out.List() }},
	}
	out.Map(len(fields), func(i int) {
		out.Bytes(fields[i].name)
		fields[i].value()
	})
}
