# scripts/dist runs nfpm in a directory that holds the tarball's tree as "tree",
# and this one as "deb".
name: furrow
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: admin
priority: optional
maintainer: The Furrow project
license: Apache-2.0
description: |
  distributed POSIX file system for InfiniBand, RoCE and TCP clusters
  One binary holds the metadata server, the file server, the FUSE mount and the
  commands that administer them.
depends:
  - libc6 (>= ${GLIBC})
  - systemd | systemd-standalone-sysusers | systemd-sysusers
recommends:
  - fuse3
  - libibverbs1
  - ibverbs-providers
contents:
  - {src: tree/bin/furrow, dst: /usr/bin/furrow}
  - {src: /usr/bin/furrow, dst: /usr/sbin/mount.furrow, type: symlink}
  - {src: tree/lib/systemd/system/*, dst: /usr/lib/systemd/system/}
  - {src: tree/lib/sysusers.d/furrow.conf, dst: /usr/lib/sysusers.d/furrow.conf}
  - {src: tree/share/man, dst: /usr/share/man, type: tree}
  - {src: tree/share/doc/furrow, dst: /usr/share/doc/furrow, type: tree}
  - {src: tree/share/doc/furrow/LICENSE, dst: /usr/share/doc/furrow/copyright}
  - {src: tree/share/bash-completion/completions/furrow, dst: /usr/share/bash-completion/completions/furrow}
  - {src: tree/share/zsh/site-functions/_furrow, dst: /usr/share/zsh/vendor-completions/_furrow}
  - {src: tree/share/fish/vendor_completions.d/furrow.fish, dst: /usr/share/fish/vendor_completions.d/furrow.fish}
  - {src: tree/share/furrow, dst: /usr/share/furrow, type: tree}
  - {src: tree/share/furrow/furrow.toml, dst: /etc/furrow/furrow.toml, type: config|noreplace}
scripts:
  postinstall: deb/postinst
  preremove: deb/prerm
  postremove: deb/postrm
