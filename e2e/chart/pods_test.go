package chart

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

// A pod does for a rendered template what a kubelet would.
type pod struct {
	*container
	corev1.PodTemplateSpec
}

// pods are a release's, by component.
type pods map[string][]*pod

func schedule(t *testing.T, r release) pods {
	net, scheduled := network{}, pods{}
	add := func(name string, template corev1.PodTemplateSpec) *pod {
		p := &pod{net.add(t, name), template}
		component := template.Labels["app.kubernetes.io/component"]
		scheduled[component] = append(scheduled[component], p)
		return p
	}
	for _, s := range all[*appsv1.StatefulSet](r) {
		service := named[*corev1.Service](t, r, s.Spec.ServiceName)
		for i := range *s.Spec.Replicas {
			p := add(fmt.Sprintf("%s-%d", s.Name, i), *s.Spec.Template.DeepCopy())
			for _, claim := range s.Spec.VolumeClaimTemplates {
				p.Spec.Volumes = append(p.Spec.Volumes, corev1.Volume{Name: claim.Name})
			}
			if service.Spec.ClusterIP == corev1.ClusterIPNone && service.Spec.PublishNotReadyAddresses && matches(service.Spec.Selector, p.Labels) {
				net[fmt.Sprintf("%s.%s.%s.svc", p.name, service.Name, service.Namespace)] = p.container
			}
		}
	}
	for _, d := range all[*appsv1.Deployment](r) {
		for i := range *d.Spec.Replicas {
			add(fmt.Sprintf("%s-%d", d.Name, i), d.Spec.Template)
		}
	}
	for _, p := range all[*corev1.Pod](r) {
		add(p.Name, r.templates()[p.Name])
	}
	for _, s := range all[*corev1.Service](r) {
		if p := scheduled["gateway"][0]; s.Spec.ClusterIP == "" && matches(s.Spec.Selector, p.Labels) {
			net[s.Name+"."+s.Namespace+".svc"] = p.container
			p.ports[int(s.Spec.Ports[0].Port)] = p.address(containerPort(t, p.Spec, s.Spec.Ports[0].TargetPort.StrVal))
		}
	}
	for _, p := range slices.Concat(slices.Collect(maps.Values(scheduled))...) {
		p.mountVolumes(r)
		p.setCommand(r)
	}
	return scheduled
}

func (p *pod) mountVolumes(r release) {
	mounts := p.Spec.Containers[0].VolumeMounts
	for _, m := range mounts {
		p.mount(m.MountPath)
	}
	for _, m := range mounts {
		i := slices.IndexFunc(p.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == m.Name })
		if i < 0 {
			p.t.Fatalf("%s has no volume %s", p.name, m.Name)
		}
		switch volume := p.Spec.Volumes[i]; {
		case volume.ConfigMap != nil:
			for file, text := range named[*corev1.ConfigMap](p.t, r, volume.ConfigMap.Name).Data {
				p.write(m.MountPath+"/"+file, text)
			}
		case volume.Secret != nil:
			for file, data := range named[*corev1.Secret](p.t, r, volume.Secret.SecretName).Data {
				p.write(m.MountPath+"/"+file, string(data))
			}
		}
	}
}

var reference = regexp.MustCompile(`\$\((\w+)\)`)

func (p *pod) setCommand(r release) {
	spec := p.Spec.Containers[0]
	env := map[string]string{}
	for _, from := range spec.EnvFrom {
		for name, value := range named[*corev1.Secret](p.t, r, from.SecretRef.Name).Data {
			env[name] = string(value)
		}
	}
	for _, e := range spec.Env {
		switch from := e.ValueFrom; {
		case from == nil:
			env[e.Name] = reference.ReplaceAllStringFunc(e.Value, func(match string) string {
				value, ok := env[match[2:len(match)-1]]
				if !ok {
					p.t.Fatalf("%s uses %s before it is set", e.Name, match)
				}
				return value
			})
		case from.FieldRef != nil && from.FieldRef.FieldPath == "metadata.name":
			env[e.Name] = p.name
		default:
			value, ok := named[*corev1.Secret](p.t, r, from.SecretKeyRef.Name).Data[from.SecretKeyRef.Key]
			if !ok {
				p.t.Fatalf("secret %s has no key %s", from.SecretKeyRef.Name, from.SecretKeyRef.Key)
			}
			env[e.Name] = string(value)
		}
	}
	for name, value := range env {
		p.env = append(p.env, name+"="+value)
	}
	command := spec.Command
	if command == nil {
		command = entrypoint(p.t)
	}
	p.command = slices.Concat(command, spec.Args)
}

func (p *pod) portURL(name string) string { return p.url(containerPort(p.t, p.Spec, name)) }

// initialise runs the init containers. Their image is Alpine, whose shell and tools are BusyBox.
func (p *pod) initialise() error {
	for _, c := range p.Spec.InitContainers {
		if out, err := p.exec(slices.Concat([]string{"busybox"}, c.Command)).CombinedOutput(); err != nil {
			return fmt.Errorf("%s of %s: %w: %s", c.Name, p.name, err, out)
		}
	}
	return nil
}

// up starts the pods together and waits for all their probes.
func up(group ...*pod) {
	for _, p := range group {
		must(p.t, p.initialise())
		p.start()
	}
	for _, p := range group {
		spec := p.Spec.Containers[0]
		for _, probe := range []*corev1.Probe{spec.StartupProbe, spec.ReadinessProbe, spec.LivenessProbe} {
			p.await(p.portURL(probe.HTTPGet.Port.StrVal) + probe.HTTPGet.Path)
		}
	}
}

// evict runs the preStop command, then terminates. A preStop sleep only waits
// for balancers, so it is left out.
func (p *pod) evict() {
	if hooks := p.Spec.Containers[0].Lifecycle; hooks != nil && hooks.PreStop.Exec != nil {
		if out, err := p.exec(hooks.PreStop.Exec.Command).CombinedOutput(); err != nil {
			p.t.Fatalf("preStop of %s: %v\n%s", p.name, err, out)
		}
	}
	p.terminate(time.Duration(*p.Spec.TerminationGracePeriodSeconds) * time.Second)
}
