/** The text of a systemd unit that runs `command`, which mounts in the foreground. */
export function unitText(command: readonly string[]): string {
  return `# Written by \`bbfs service install\`, which overwrites it.
[Unit]
Description=bbfs shared folder
StartLimitIntervalSec=120
StartLimitBurst=5

[Service]
Type=exec
# The colon turns off the expansion of variables.
ExecStart=:${command.map(quote).join(' ')}
# On SIGTERM the daemon saves and unmounts, for which it needs its child processes.
KillMode=mixed
TimeoutStopSec=90
Restart=on-failure
RestartSec=2

[Install]
WantedBy=default.target
`
}

/** As systemd.syntax(7) has it. Specifiers are expanded inside quotes too. */
function quote(word: string): string {
  if (/^[\w/.,:=-]+$/.test(word)) return word
  const escaped = word
    .replace(/["\\]/g, '\\$&')
    .replaceAll('%', '%%')
    .replace(/\p{Cc}/gu, (control) => Buffer.from(control).toString('hex').replace(/../g, '\\x$&'))
  return `"${escaped}"`
}
