package stores

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
)

// PasswordVariable is the environment variable that may hold a store's password.
const PasswordVariable = "FURROW_STORE_PASSWORD"

// Kind is an engine.
type Kind string

// The engines.
const (
	Pebble   Kind = "pebble"
	Postgres Kind = "postgres"
	Etcd     Kind = "etcd"
)

// Address is a parsed --store. The zero value is Pebble. However it is printed,
// it shows no password.
type Address struct{ url *parts }

type parts struct {
	kind              Kind
	user, hosts, path string
	// options holds no secret.
	options               url.Values
	password, keyPassword string
}

// Parse reads KIND://[USER[:PASSWORD]@]HOST[:PORT],.../[NAME][?OPTIONS], or nothing
// for Pebble. Its errors quote none of the text, in which a password could be
// anywhere. The address shares no memory with the text.
func Parse(text string) (Address, error) {
	if text == "" {
		return Address{}, nil
	}
	scheme, rest, _ := strings.Cut(strings.Clone(text), "://")
	p := &parts{kind: map[string]Kind{"postgres": Postgres, "postgresql": Postgres, "etcd": Etcd}[scheme]}
	if p.kind == "" {
		return Address{}, errors.New("the store must start with postgres:// or etcd://")
	}
	rest, query, _ := strings.Cut(rest, "?")
	p.hosts, p.path, _ = strings.Cut(rest, "/")
	if strings.Contains(p.path+query, "@") {
		return Address{}, errors.New("the store has an @ after its hosts: in a password or an option, write / as %2F, ? as %3F and @ as %40")
	}
	var bad [3]error
	if at := strings.LastIndex(p.hosts, "@"); at >= 0 {
		user, password, _ := strings.Cut(p.hosts[:at], ":")
		p.user, bad[0] = url.PathUnescape(user)
		p.password, bad[1] = url.PathUnescape(password)
		p.hosts = p.hosts[at+1:]
	}
	if p.options, bad[2] = url.ParseQuery(strings.ReplaceAll(query, "+", "%2B")); errors.Join(bad[:]...) != nil {
		return Address{}, errors.New("the store has a stray % or ; in its user, password or options: write them as %25 and %3B")
	}
	p.password, p.keyPassword = cmp.Or(p.take("password"), p.password), p.take("sslpassword")
	if _, ok := p.members(); !ok && (p.hosts != "" || p.kind == Etcd) {
		return Address{}, errors.New("the store's hosts must be HOST or HOST:PORT, with commas between them")
	}
	for option := range p.options {
		if p.kind == Etcd && !slices.Contains([]string{"cacert", "cert", "key", "tls", "password_file"}, option) {
			return Address{}, errors.New("the options of etcd:// are cacert, cert, key, tls and password_file")
		}
	}
	return Address{p}, nil
}

func (p *parts) take(option string) string {
	defer p.options.Del(option)
	return p.options.Get(option)
}

// members returns the hosts, with etcd's port where they have none.
func (p *parts) members() (all []string, ok bool) {
	for member := range strings.SplitSeq(p.hosts, ",") {
		if !strings.Contains(member, ":") || strings.HasSuffix(member, "]") {
			member += ":2379"
		}
		host, port, err := net.SplitHostPort(member)
		if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || host == "" {
			return nil, false
		}
		all = append(all, member)
	}
	return all, true
}

// secret returns the password from the URL, its password_file or the environment.
func (p *parts) secret() (string, error) {
	file := p.options.Get("password_file")
	if p.password != "" || file == "" {
		return cmp.Or(p.password, os.Getenv(PasswordVariable)), nil
	}
	text, err := os.ReadFile(file)
	if err != nil {
		return "", fmt.Errorf("read password_file: %w", err)
	}
	return strings.TrimRight(string(text), "\r\n"), nil
}

// Kind returns the engine.
func (a Address) Kind() Kind {
	if a.url == nil {
		return Pebble
	}
	return a.url.kind
}

// String returns the address without its password and options.
func (a Address) String() string {
	p := a.url
	if p == nil {
		return string(Pebble)
	}
	text := string(p.kind) + "://"
	if p.user != "" {
		text += url.User(p.user).String() + "@"
	}
	if text += p.hosts; p.path != "" || p.hosts == "" {
		text += "/" + p.path
	}
	return text
}
