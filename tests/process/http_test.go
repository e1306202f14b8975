//go:build unix

package process

import (
	"io"
	"net/http"
	"regexp"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// get returns the status and the body, or 0 if there is no answer.
func get(addr, path string) (int, string) {
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + addr + path)
	if err != nil {
		return 0, ""
	}
	defer func() { _ = response.Body.Close() }()
	body, _ := io.ReadAll(response.Body) // one that is cut short does not match
	return response.StatusCode, string(body)
}

func TestARollingRestartThatWaitsOnlyForReadyzLosesNothing(t *testing.T) {
	t.Parallel()
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		t.Parallel()
		const registers = 2 << 20
		c, web := newCluster(t, "--registers", strconv.Itoa(registers)), map[*server]string{}
		c.durable = durable
		for range 3 {
			addr := freeAddr()
			web[c.add("--http", addr)] = addr
		}
		c.bootstrap(3)
		c.servers[0].fill(registers)
		l := c.startLoad(c.servers, 1, increments(20))
		for _, s := range append(c.servers, c.servers...) {
			l.progress(100)
			s.kill()
			s.start()
			await(t, "readiness", func() bool { status, _ := get(web[s], "/readyz"); return status == http.StatusOK })
		}
		l.checkCount(c.servers...)
		a := c.servers[0]
		assert.Equal(t, "4097", a.ask("LER 4097"))

		_, metrics := get(web[a], "/metrics")
		counters := []string{
			"views_total",
			"deliveries_total",
			"write_seconds_count",
			"read_seconds_count",
			"sent_bytes_total",
		}
		for _, name := range counters {
			assert.Regexp(t, `(?m)^pilha_`+name+`\{.*\} [1-9]`, metrics)
		}
		assert.Len(t, regexp.MustCompile(`(?m)^pilha_member_lag_bytes`).FindAllString(metrics, -1), 3)

		c.servers[1].signal(syscall.SIGSTOP)
		c.servers[2].kill()
		c.servers[1].kill()
		a.awaitState("minority")
		status, why := get(web[a], "/readyz")
		assert.Equal(t, http.StatusServiceUnavailable, status)
		assert.Contains(t, why, "no majority")
		status, _ = get(web[a], "/healthz")
		assert.Equal(t, http.StatusOK, status)
	})
}

func TestVersion(t *testing.T) {
	t.Parallel()
	p, status := script(t, "", "--version")
	require.Equal(t, 0, status)
	assert.Regexp(t, `^regserver \S+ go1\.\S+ \w+/\w+\n$`, p.stdout.String())
}

// metric returns the value of the first sample of a metric, once the server answers.
func metric(t *testing.T, web, name string) float64 {
	t.Helper()
	var found []string
	await(t, "the metric "+name, func() bool {
		_, body := get(web, "/metrics")
		found = regexp.MustCompile(`(?m)^pilha_` + name + `(?:\{.*\})? (\S+)$`).FindStringSubmatch(body)
		return found != nil
	})
	value, err := strconv.ParseFloat(found[1], 64)
	require.NoError(t, err)
	return value
}

func TestMetricsSayWhoLeadsAndHowManyClientsThereAre(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	webA, webB := freeAddr(), freeAddr()
	a := c.add("--http", webA).start()
	c.settle(a, c.add("--http", webB, "--join", a.bind).start())
	assert.InDelta(t, 1, metric(t, webA, "is_leader"), 0)
	assert.Zero(t, metric(t, webB, "is_leader"))
	assert.Zero(t, metric(t, webA, "rival"))
	a.client().exchange(t, "PING\n", "PONG\n")
	await(t, "one client", func() bool { return metric(t, webA, "clients") == 1 })
}
