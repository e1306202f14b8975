//go:build unix

package process

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/transaction"
)

func newGraphCluster(t *testing.T, durable bool, flags ...string) *cluster {
	c := newCluster(t, flags...)
	c.program, c.durable = graphBinary, durable
	return c
}

// graphTool runs graphserver until it exits, and returns its status and what it has said.
func graphTool(t *testing.T, args ...string) (int, string) {
	p := launch(t, nil, append([]string{graphBinary}, args...)...)
	return p.wait(), p.stderr.String()
}

func TestTheGraphConsole(t *testing.T) {
	t.Parallel()
	converse(t, graphBinary, `
		NODE ana Person {"name": "Ana  # Maria", "age": 30, "gone": null}  # a comment => OK
		node rui Person:Admin => OK
		NODE "New York" ["Big City"] {"tags": [1, {"a": "]"}]} => OK
		NODE bare [] => OK
		EDGE k1 ana KNOWS rui {"since": 2020} => OK
		EDGE k2 ana KNOWS rui => OK
		EDGE l rui LIVES "New York" => OK
		@b GET ana => {"id":"ana","labels":["Person"],"props":{"age":30,"name":"Ana  # Maria"}}
		@c GET k1 => {"id":"k1","type":"KNOWS","from":"ana","to":"rui","props":{"since":2020}}
		GET bare => {"id":"bare","labels":[],"props":{}}
		GET nobody => null
		OUT ana => ["rui"]
		OUT ana LIVES => []
		IN "New York" LIVES => ["rui"]
		FIND Person => ["ana","rui"]
		FIND Person age 3e1 => ["ana"]
		FIND Person age null => ["rui"]
		FIND "Big City" tags [1.0,{"a":"]"}] => ["New York"]
		PATH ana "New York" => ["ana","rui","New York"]
		PATH ana ana => ["ana"]
		PATH rui ana => null
		NODE ana Person => ERR range: the id "ana" is taken
		EDGE x ana KNOWS k1 => ERR range: there is no node "k1"
		SET nobody a 1 => ERR range
		SET ana name Ana => ERR syntax
		NODE x L {"a": 1 => ERR syntax
		NODE x L [1] => ERR syntax
		NODE x {"a": 1} => ERR syntax
		NODE x => ERR syntax: wrong arguments; use NODE id Label [{json}]
		SET ana big "`+strings.Repeat("x", graph.MaxItem)+`" => ERR limit
		COMMIT => ERR syntax: no transaction is open
		BEGIN sometime => ERR syntax
		NODE never P => ERR syntax
		ABORT => OK
		GET never => null
		BEGIN => OK
		BEGIN => ERR syntax: a transaction is open already
		DELETE rui => OK
		NODE rui Robot => OK
		EDGE k1 rui KNOWS ana => OK
		GET k2 => null
		OUT ana => []
		IN ana => ["rui"]
		@b IN ana => []
		COMMIT => OK
		@c GET l => null
		@c PATH rui ana => ["rui","ana"]
		@b BEGIN snapshot => OK
		@b SET ana age 31 => OK
		SET ana age 32 => OK
		@b GET rui => ERR conflict
		@b BEGIN => ERR conflict
		@b COMMIT => ERR conflict
		@b FIND Person age 32 => ["ana"]
		BEGIN cursor STRICT => OK
		SET ana age null => OK
		DELETE nobody => ERR range
		COMMIT => ERR range
		BEGIN STRICT => OK
		SET ana age null => OK
		SETT ana `+strings.Repeat("x", 1<<20)+` => ERR limit
		COMMIT => ERR range
		BEGIN => OK
		SET ana age 33 => OK
		KILL a => OK
		SET ana age 34 => ERR unavailable
		COMMIT => ERR unavailable
		FIND Person age 32 => ["ana"]
		START a => OK
		@a FIND Robot => ["rui"]
	`, "--replicas", "3")
}

func TestCommandsBehindABeginThatFailedDoNotTakeEffect(t *testing.T) {
	t.Parallel()
	c := newGraphCluster(t, false, "--timeout", "1s")
	a, b := c.add(), c.add()
	b.argv = append(b.argv, "--join", a.bind)
	conn := b.start().client()
	ask := func(line string) string { reply, _ := conn.ask(line); return reply }
	require.Contains(t, ask("BEGIN"), "ERR unavailable")
	a.start()
	c.settle(a, b)
	assert.Contains(t, ask("NODE x L"), "has not begun")
	assert.Contains(t, ask("COMMIT"), "ERR unavailable")
	assert.Equal(t, "null", ask("GET x"))
}

func TestAScriptThatEndsInsideATransactionFails(t *testing.T) {
	t.Parallel()
	p := launch(t, strings.NewReader("BEGIN\nNODE a P\n"), graphBinary, "--replicas", "1")
	assert.Equal(t, 1, p.wait())
	assert.Equal(t, "OK\nOK\n", p.stdout.String())
	assert.Contains(t, p.stderr.String(), "the input has ended inside a transaction")
}

func TestTheGraphClientSpeaksTLSAndGivesThePassword(t *testing.T) {
	t.Parallel()
	flags, roots := certified(t)
	s := newGraphCluster(t, false, append(flags, "--password-file", tempFile(t, "p"))...).add().start()
	s.awaitLog(event(logevent.ServerNewView))
	secure := &tls.Config{RootCAs: roots, ServerName: "pilha.test"}
	cfg := graph.ClientConfig{Addrs: []string{s.listen}, Password: "p", TLS: secure}
	client, err := graph.Dial(t.Context(), cfg)
	require.NoError(t, err)
	require.NoError(t, client.Close())
	cfg.Password = "q"
	_, err = graph.Dial(t.Context(), cfg)
	require.ErrorIs(t, err, graph.ErrAuth)
	cfg.TLS = &tls.Config{RootCAs: roots, ServerName: "other.test"}
	_, err = graph.Dial(t.Context(), cfg)
	require.ErrorAs(t, err, new(*tls.CertificateVerificationError))
}

func TestATransactionLeftOpenIsAborted(t *testing.T) {
	t.Parallel()
	c := newGraphCluster(t, false, "--transaction-timeout", "300ms")
	conn := c.add().start().client()
	reply, _ := conn.ask("BEGIN")
	require.Equal(t, "OK", reply)
	await(t, "the abort", func() bool { reply, _ = conn.ask("GET x"); return reply != "null" })
	assert.Contains(t, reply, "ERR conflict: the transaction has been open for longer than the limit of 300ms")
}

func TestPipelinedWritesToOneNodeFromAllReplicasAllSucceed(t *testing.T) {
	t.Parallel()
	c := newGraphCluster(t, false, "--timeout", "1m")
	c.bootstrap(3)
	require.Equal(t, "OK", c.servers[0].ask("NODE hot L"))
	var writers sync.WaitGroup
	for _, s := range c.servers {
		conn, lines := s.client(), ""
		for i := range 500 {
			lines += fmt.Sprintf("SET hot %s %d\n", s.name, i)
		}
		writers.Go(func() {
			assert.NoError(t, conn.send(lines))
			for range 500 {
				reply, _ := conn.reply()
				assert.Equal(t, "OK", reply)
			}
		})
	}
	writers.Wait()
	assert.JSONEq(t, `{"id":"hot","labels":["L"],"props":{"a":499,"b":499,"c":499}}`, c.servers[1].ask("GET hot"))
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	t.Cleanup(cancel)
	return ctx
}

func (c *cluster) graphClient(ctx context.Context, cfg graph.ClientConfig) *graph.Client {
	for _, s := range c.servers {
		cfg.Addrs = append(cfg.Addrs, s.listen)
	}
	client, err := graph.Dial(ctx, cfg)
	require.NoError(c.t, err)
	c.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Each transfer also leaves an edge, which shows whether it was applied, and how often.
func TestAClientMovesOnAndKeepsTheBooksWhileServersAreKilled(t *testing.T) {
	t.Parallel()
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		t.Parallel()
		const accounts = 20
		c, ctx := newGraphCluster(t, durable), patient(t)
		c.bootstrap(3)
		client := c.graphClient(ctx, graph.ClientConfig{})
		require.NoError(t, client.Run(ctx, transaction.Serializable, func(tx *graph.Tx) (err error) {
			for i := range accounts {
				account := graph.Item{
					ID:     strconv.Itoa(i),
					Labels: []string{"Account"},
					Props:  graph.Props{"balance": graph.Int(0)},
				}
				err = errors.Join(err, tx.Create(account))
			}
			return err
		}))
		var tellers sync.WaitGroup
		var begun, acknowledged, unknown atomic.Int64
		var stop atomic.Bool
		for range 4 {
			tellers.Go(func() {
				for !stop.Load() {
					receipt := graph.Item{
						ID:   fmt.Sprint("t", begun.Add(1)),
						From: strconv.Itoa(rand.IntN(accounts)),
						Type: "PAID",
						To:   strconv.Itoa(rand.IntN(accounts)),
					}
					err := client.Run(ctx, transaction.Serializable, func(tx *graph.Tx) error {
						return transfer(ctx, tx, receipt)
					})
					switch {
					case errors.Is(err, graph.ErrUnknown):
						unknown.Add(1)
					case !assert.NoError(t, err):
						return
					default:
						acknowledged.Add(1)
					}
				}
			})
		}
		progress := func() {
			goal := acknowledged.Load() + 100
			await(t, "transfers", func() bool { return acknowledged.Load() >= goal })
		}
		for _, s := range c.servers {
			progress()
			s.kill()
			progress()
			s.start()
			c.settle(c.servers...)
		}
		if durable {
			c.killAllAndRestart()
			progress()
		}
		stop.Store(true)
		tellers.Wait()
		c.converge(c.servers...)
		checkBooks(ctx, t, client, begun.Load(), acknowledged.Load(), unknown.Load())
	})
}

func transfer(ctx context.Context, tx *graph.Tx, receipt graph.Item) error {
	for i, id := range []string{receipt.From, receipt.To} {
		account, err := tx.Get(ctx, id)
		if err != nil {
			return err
		}
		balance, _ := account.Props["balance"].Int()
		if err := tx.Set(id, "balance", graph.Int(balance+int64(2*i-1))); err != nil {
			return err
		}
	}
	return tx.Create(receipt)
}

func checkBooks(ctx context.Context, t *testing.T, client *graph.Client, begun, acknowledged, unknown int64) {
	tx, err := client.Begin(ctx, transaction.Snapshot)
	require.NoError(t, err)
	defer tx.Abort()
	ids, err := tx.Find(ctx, "Account")
	require.NoError(t, err)
	for n := range begun {
		ids = append(ids, fmt.Sprint("t", n+1))
	}
	items, err := tx.GetAll(ctx, ids)
	require.NoError(t, err)
	owed, receipts := map[string]int64{}, int64(0)
	for _, it := range slices.DeleteFunc(items, func(it *graph.Item) bool { return it == nil }) {
		if it.IsEdge() {
			owed[it.From]++
			owed[it.To]--
			receipts++
		} else {
			balance, _ := it.Props["balance"].Int()
			owed[it.ID] += balance
		}
	}
	for id, amount := range owed {
		assert.Zero(t, amount, "account %s", id)
	}
	assert.True(t, acknowledged <= receipts && receipts <= acknowledged+unknown,
		"%d receipts, %d acknowledged, %d unknown", receipts, acknowledged, unknown)
}

func TestAClientBuffersItsWritesAndCommitsAllOrNone(t *testing.T) {
	t.Parallel()
	c, ctx := newGraphCluster(t, false, "--password-file", tempFile(t, "sesame")), patient(t)
	s := c.add().start()
	s.awaitLog(event(logevent.ServerNewView))
	_, err := graph.Dial(ctx, graph.ClientConfig{Addrs: []string{s.listen}})
	require.ErrorIs(t, err, graph.ErrAuth)
	client := c.graphClient(ctx, graph.ClientConfig{Password: "sesame"})
	oddProps := graph.Props{"{": graph.Text("a\nb \x1b")}
	odd := graph.Item{ID: `#"a" b`, Labels: []string{"[x", "rdf:type"}, Props: oddProps}

	tx, err := client.Begin(ctx, transaction.Serializable)
	require.NoError(t, err)
	require.NoError(t, errors.Join(tx.Create(odd), tx.Delete("nobody")), "the server has not been asked yet")
	require.ErrorIs(t, tx.Commit(ctx), graph.ErrRange)
	require.ErrorIs(t, tx.Delete("x"), graph.ErrSyntax)

	require.NoError(t, client.Run(ctx, transaction.Cursor, func(tx *graph.Tx) error {
		require.ErrorIs(t, tx.Set("e", "v", graph.Text(strings.Repeat("x", 1<<20))), graph.ErrLimit)
		require.ErrorIs(t, tx.Create(graph.Item{ID: "a\nABORT"}), graph.ErrSyntax)
		loop := graph.Item{ID: "e", From: odd.ID, Type: "a type", To: odd.ID}
		require.NoError(t, errors.Join(tx.Create(odd), tx.Create(loop)))
		got, err := tx.Get(ctx, odd.ID)
		assert.Equal(t, &odd, got)
		found, findErr := tx.FindBy(ctx, "rdf:type", "{", odd.Props["{"])
		in, inErr := tx.In(ctx, odd.ID, "a type")
		path, pathErr := tx.Path(ctx, odd.ID, odd.ID)
		assert.Equal(t, slices.Repeat([]string{odd.ID}, 3), slices.Concat(found, in, path))
		return errors.Join(err, findErr, inErr, pathErr)
	}))

	err = client.Run(ctx, transaction.Snapshot, func(tx *graph.Tx) (err error) {
		for i := 0; i < 50_000 && err == nil; i++ {
			err = tx.Create(graph.Item{ID: fmt.Sprint("n", i)})
		}
		return err
	})
	require.ErrorIs(t, err, graph.ErrLimit)
	sum, err := client.Summary(ctx)
	require.NoError(t, err)
	assert.Equal(t, [2]int{1, 1}, [2]int{sum.Nodes, sum.Edges})
}

func TestImportExportAndBackupAllGiveTheSameGraph(t *testing.T) {
	t.Parallel()
	nodes, edges := []string{":ID;name;age:int;:LABEL"}, []string{":START_ID,:END_ID,:TYPE,weight:float"}
	for i := range 5000 {
		nodes = append(nodes, fmt.Sprintf("n%d;=Name %[1]d;%d;Person", i, i%90))
		edges = append(edges, fmt.Sprintf("n%d,n%d,KNOWS,0.50", i, (i+1)%5000), fmt.Sprintf("n%d,first,KNOWS,", i))
	}
	nodeFile, edgeFile := tempFile(t, strings.Join(nodes, "\r\n")), tempFile(t, strings.Join(edges, "\n"))
	c := newGraphCluster(t, false)
	c.bootstrap(2)
	a, b := c.servers[0], c.servers[1]
	refused := func(want string, files ...string) {
		t.Helper()
		before := a.status()["applied"]
		status, said := graphTool(t, append([]string{"import", "--to", a.listen}, files...)...)
		assert.Equal(t, 1, status)
		assert.Contains(t, said, want+"; nothing was imported")
		assert.Equal(t, before, a.status()["applied"])
	}
	refused(edgeFile+`:3: there is no node "first", in the files or in the graph`, nodeFile, edgeFile)
	require.Equal(t, "OK", a.ask(`NODE first A:B {"age": "old", "list": [1, {}], "empty": ""}`))
	status, said := graphTool(t, "import", "--to", freeAddr()+","+a.listen, nodeFile, edgeFile)
	require.Zero(t, status, said)
	assert.Contains(t, said, "Imported 5000 nodes and 10000 edges")
	assert.Equal(t, `["n4998","n4999","n0"]`, b.ask("PATH n4998 n0"))
	refused(`:3: the graph has the id "n7" already`, tempFile(t, ":ID\nnew\nn7"))

	dir := t.TempDir()
	files := []string{filepath.Join(dir, "nodes.csv"), filepath.Join(dir, "edges.csv")}
	status, said = graphTool(t, append([]string{"export", "--from", b.listen}, files...)...)
	require.Zero(t, status, said)
	exported, err := os.ReadFile(files[0])
	require.NoError(t, err)
	assert.Contains(t, string(exported), ":ID,:LABEL,age,age:int,empty:json,list:json,name\n")
	assert.Contains(t, string(exported), "\nn7,Person,,7,,,'=Name 7\n")
	left, _ := os.ReadDir(dir)
	assert.Len(t, left, 2)

	again := newGraphCluster(t, false).add().start()
	status, said = graphTool(t, append([]string{"import", "--to", again.listen}, files...)...)
	require.Zero(t, status, said)
	assert.Equal(t, a.status()["digest"], again.status()["digest"])

	restored, file := newGraphCluster(t, true), filepath.Join(dir, "backup")
	tools := [][]string{
		{"backup", "--from", a.listen, file},
		{"restore", "--data", restored.add().dir, file},
	}
	for _, args := range tools {
		status, said = graphTool(t, args...)
		require.Zero(t, status, said)
	}
	status, said = graphTool(t, "export", "--from", a.listen, files[0], file)
	assert.True(t, status == 1 && strings.Contains(said, "is a backup"), said)
	restored.add("--join", restored.servers[0].start().bind).start()
	await(t, "a write", func() bool { return restored.servers[1].ask("SET n7 age 7") == "OK" })
	restored.converge(restored.servers...)
	assert.Equal(t, a.status()["digest"], restored.servers[1].status()["digest"])
}

func TestTheGraphOfEveryFormatStillOpens(t *testing.T) {
	t.Parallel()
	formats, err := filepath.Glob("testdata/graph-format-*")
	require.NoError(t, err)
	require.NotEmpty(t, formats)
	for _, format := range formats {
		want, err := os.ReadFile(filepath.Join(format, "transcript.txt"))
		require.NoError(t, err)
		copied, restored := t.TempDir(), filepath.Join(t.TempDir(), "data")
		require.NoError(t, os.CopyFS(copied, os.DirFS(filepath.Join(format, "a"))))
		status, said := graphTool(t, "restore", "--data", restored, filepath.Join(format, "backup"))
		require.Zero(t, status, said)
		for _, dir := range []string{copied, restored} {
			converse(t, graphBinary, string(want),
				"--group", "fixture", "--name", "a", "--bind", freeAddr(), "--data", dir)
		}
	}
}
