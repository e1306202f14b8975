//go:build unix

package outside

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"sigs.k8s.io/yaml"
)

func deployed(t *testing.T, name string) string {
	data, err := os.ReadFile(filepath.Join(root, "deploy", name))
	require.NoError(t, err)
	return string(data)
}

func TestSystemdFindsNoFaultInTheUnit(t *testing.T) {
	unit := filepath.Join(t.TempDir(), "pilha@regserver.service")
	require.NoError(t, os.WriteFile(unit, []byte(deployed(t, "pilha@.service")), 0o600))
	remarks, err := exec.Command("systemd-analyze", "verify", unit).CombinedOutput()
	require.NoError(t, err, "%s", remarks)
	assert.NotContains(t, string(remarks), "pilha@", "it only warns of a setting that it does not know")
}

func scrape(t *testing.T, s server) string {
	response, err := http.Get("http://" + s.web + "/metrics")
	require.NoError(t, err)
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return string(body)
}

func TestTheAlertRulesAreValidAndUseMetricsThatExist(t *testing.T) {
	verdict := command{dir: root}.run(t, "promtool", "check", "rules", "--lint-fatal", "deploy/alerts.yaml")
	assert.Contains(t, verdict, "SUCCESS")

	dir := t.TempDir()
	command{dir: dir}.run(t, "openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=db1",
		"-out", "cert", "-keyout", "key")
	secure := []string{"--replicas", "1",
		"--tls-cert", filepath.Join(dir, "cert"), "--tls-key", filepath.Join(dir, "key")}
	metrics := scrape(t, newCluster(t, "regserver").start(secure...))
	metrics += scrape(t, newCluster(t, "kvserver").start(secure...))
	for _, name := range regexp.MustCompile(`pilha_\w+`).FindAllString(deployed(t, "alerts.yaml"), -1) {
		assert.Contains(t, metrics, "# TYPE "+name+" ")
	}
}

func TestTheKubernetesManifestDecodesStrictlyAndItsEnvironmentStartsAServer(t *testing.T) {
	var (
		peers, clients corev1.Service
		budget         policyv1.PodDisruptionBudget
		set            appsv1.StatefulSet
	)
	documents := strings.Split(deployed(t, "kubernetes.yaml"), "\n---\n")
	objects := []any{&peers, &clients, &budget, &set}
	require.Len(t, documents, len(objects))
	for i, object := range objects {
		require.NoError(t, yaml.UnmarshalStrict([]byte(documents[i]), object))
	}
	wantKinds := []string{"v1 Service", "v1 Service", "policy/v1 PodDisruptionBudget", "apps/v1 StatefulSet"}
	kinds := []string{
		peers.APIVersion + " " + peers.Kind, clients.APIVersion + " " + clients.Kind,
		budget.APIVersion + " " + budget.Kind, set.APIVersion + " " + set.Kind,
	}
	assert.Equal(t, wantKinds, kinds)
	labels := set.Spec.Template.Labels
	selectors := []map[string]string{
		peers.Spec.Selector,
		clients.Spec.Selector,
		budget.Spec.Selector.MatchLabels,
		set.Spec.Selector.MatchLabels,
	}
	for _, selector := range selectors {
		assert.Equal(t, labels, selector)
	}
	assert.Equal(t, peers.Name, set.Spec.ServiceName)
	assert.True(t, peers.Spec.PublishNotReadyAddresses)

	env := map[string]string{}
	container := set.Spec.Template.Spec.Containers[0]
	for _, variable := range container.Env {
		env[variable.Name] = variable.Value
	}
	assert.Equal(t, peers.Name, env["PILHA_JOIN"])
	assert.Equal(t, strconv.Itoa(int(*set.Spec.Replicas)), env["PILHA_EXPECT"])

	// What belongs to the pod is replaced, and the rest is used as it is.
	c, secret := newCluster(t, "regserver"), filepath.Join(t.TempDir(), "secret")
	require.NoError(t, os.WriteFile(secret, []byte(command{}.run(t, c.binary, "keygen")), 0o600))
	web, bind := freeAddr(t), freeAddr(t)
	for name, value := range map[string]string{
		"NAME": "pilha-0", "ADVERTISE": "127.0.0.1", "BIND": bind, "JOIN": bind, "EXPECT": "1", "DATA": t.TempDir(),
		"LISTEN": freeAddr(t), "HTTP": web, "KEY_FILE": secret, "PASSWORD_FILE": secret,
	} {
		require.Contains(t, env, "PILHA_"+name)
		env["PILHA_"+name] = value
	}
	var logs strings.Builder
	cmd := exec.Command(c.binary)
	cmd.Stderr = &logs
	for name, value := range env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	require.NoError(t, cmd.Start())
	stop := func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	defer stop()
	await(t, "the server", func() bool { return ready(web) })
	for _, probe := range []*corev1.Probe{container.StartupProbe, container.LivenessProbe, container.ReadinessProbe} {
		assert.True(t, answers(web, probe.HTTPGet.Path), probe.HTTPGet.Path)
	}
	stop()
	assert.NotContains(t, logs.String(), "is ignored")
}
