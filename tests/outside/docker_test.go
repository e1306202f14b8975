//go:build unix

package outside

import (
	"crypto/rand"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var useDocker = flag.Bool("docker", false, "run the Compose file; this needs Docker")

// The Compose file runs as it is, except for its image's name and its ports on the host.
func TestComposeSurvivesAStopACutAndNewAddresses(t *testing.T) {
	if !*useDocker {
		t.Skip("needs -docker")
	}
	project, dir := "pilha"+strings.ToLower(rand.Text()[:8]), t.TempDir()
	sh := command{dir: dir}
	command{dir: root, env: []string{"CGO_ENABLED=0"}}.run(t, "go", "build", "-buildvcs=false", "-o", dir, "./cmd/...")
	sh.run(t, "sh", "-c", `cp "$0/Dockerfile" "$0/.dockerignore" . && mkdir deploy && cp -r "$0/deploy/data" deploy &&
		mkdir -m 700 deploy/secrets &&
		for s in key password; do ./regserver keygen > deploy/secrets/$s; chmod 644 deploy/secrets/$s; done`, root)
	file, err := os.ReadFile(filepath.Join(root, "deploy", "compose.yaml"))
	require.NoError(t, err)
	hosts := map[string]string{}
	text := regexp.MustCompile(`127\.0\.0\.1:\d+`).ReplaceAllStringFunc(string(file), func(addr string) string {
		hosts[port(addr)] = freeAddr(t)
		return hosts[port(addr)]
	})
	text = strings.ReplaceAll(text, "image: pilha", "image: "+project)
	composeFile := filepath.Join(dir, "deploy", "compose.yaml")
	require.NoError(t, os.WriteFile(composeFile, []byte(text), 0o600))
	program := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		program = []string{"docker-compose"}
	}
	compose := func(args ...string) string {
		argv := slices.Concat(program, []string{"-p", project, "-f", "deploy/compose.yaml"}, args)
		return strings.TrimSpace(sh.run(t, argv...))
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(compose("logs", "--tail", "40"))
		}
		compose("down", "--volumes", "--rmi", "all")
	})

	password, err := os.ReadFile(filepath.Join(dir, "deploy", "secrets", "password"))
	require.NoError(t, err)
	ask := func(member string, args ...any) any {
		client := redis.NewClient(&redis.Options{
			Addr:        hosts["700"+member],
			Password:    strings.TrimSpace(string(password)),
			MaxRetries:  -1,
			ReadTimeout: patience,
		})
		defer func() { _ = client.Close() }()
		reply, err := client.Do(t.Context(), args...).Result()
		require.NoError(t, err)
		return reply
	}
	whole := func() {
		await(t, "all three", func() bool {
			allReady := ready(hosts["8081"]) && ready(hosts["8082"]) && ready(hosts["8083"])
			return allReady && strings.Contains(ask("1", "STATUS").(string), "members=3")
		})
	}
	addresses := func() (all []string) {
		for _, member := range []string{"1", "2", "3"} {
			all = append(all, regexp.MustCompile(`address=\S+`).FindString(ask(member, "STATUS").(string)))
		}
		return all
	}

	compose("build", "a")
	compose("up", "-d")
	whole()
	assert.EqualValues(t, 1, ask("1", "ADD", 0, 1))
	await(t, "the image's health check to pass", func() bool {
		return sh.run(t, "docker", "inspect", "-f", "{{.State.Health.Status}}", compose("ps", "-q", "a")) == "healthy\n"
	})
	version := sh.run(t, "docker", "run", "--rm", "--network", "none",
		"--entrypoint", "/graphserver", project, "--version")
	assert.Contains(t, version, "graphserver")
	web := freeAddr(t)
	small := strings.TrimSpace(sh.run(t, "docker", "run", "-d", "--memory", "160m", "-p", web+":8080",
		"--entrypoint", "/kvserver", project, "--http", ":8080"))
	removeSmall := sync.OnceFunc(func() { sh.run(t, "docker", "rm", "-f", small) })
	defer removeSmall()
	await(t, "a kvserver in a small container", func() bool { return ready(web) })
	assert.Contains(t, scrape(t, server{web: web}), "pilha_client_buffer_limit_bytes 1.8874368e+07",
		"an eighth of nine tenths")
	removeSmall()

	compose("stop", "a")
	assert.EqualValues(t, 2, ask("2", "ADD", 0, 1))
	compose("start", "a")
	whole()

	network, b := project+"_default", compose("ps", "-q", "b")
	addressFormat := "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
	ip := strings.TrimSpace(sh.run(t, "docker", "inspect", "-f", addressFormat, b))
	sh.run(t, "docker", "network", "disconnect", network, b)
	assert.EqualValues(t, 3, ask("3", "ADD", 0, 1))
	sh.run(t, "docker", "network", "connect", "--alias", "b", network, b)
	require.Contains(t, sh.run(t, "docker", "inspect", b), ip, "it has its address back")
	whole()
	assert.EqualValues(t, 3, ask("2", "LER", 0))

	before := addresses()
	compose("kill")
	compose("down")
	require.NoError(t, os.WriteFile(filepath.Join(dir, "deploy", "compose.yaml"),
		[]byte(text+"networks: {default: {ipam: {config: [{subnet: 198.19.77.0/24}]}}}\n"), 0o600))
	compose("up", "-d")
	whole()
	for _, addr := range addresses() {
		assert.NotContains(t, before, addr)
	}
	assert.EqualValues(t, 3, ask("1", "LER", 0))
}
