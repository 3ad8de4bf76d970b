/** The page's style and script. They are inline, so that the page is one response, and its policy names them by hash. */

export const STYLE = `
:root {
  color-scheme: light dark;
  --page: light-dark(#f6f5f1, #131517);
  --card: light-dark(#fff, #1c1f22);
  --rule: light-dark(#e3e1da, #2f3439);
  --text: light-dark(#1d2125, #e7e9ea);
  --soft: light-dark(#626a72, #9aa3ab);
  --good: light-dark(#187a55, #56c596);
  --miss: light-dark(#d9962b, #e3b05c);
  --bad: light-dark(#bb352b, #f28b82);
}
* { box-sizing: border-box; margin: 0; min-width: 0; }
body { max-width: 74rem; margin: auto; padding: 1.5rem; background: var(--page); color: var(--text); font: 14px/1.45 system-ui, sans-serif; }
header { display: flex; flex-wrap: wrap; align-items: baseline; gap: .75rem; margin-bottom: 1rem; }
h1 { font-size: 1.4rem; letter-spacing: -.02em; }
h2 { font-size: .85rem; font-weight: 600; }
small { color: var(--soft); font-size: .8rem; }
code { font: .82rem ui-monospace, monospace; overflow-wrap: anywhere; }
main, #overview, .tiles, .pair { display: grid; gap: .75rem; }
.tiles { grid-template-columns: repeat(auto-fit, minmax(10rem, 1fr)); }
.tiles h2 { color: var(--soft); font-weight: 500; }
.tiles strong { display: block; font-size: 1.6rem; font-weight: 600; letter-spacing: -.02em; }
.pair { grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); }
.card, .alarm { padding: .85rem 1rem; border: 1px solid var(--rule); border-radius: .6rem; background: var(--card); }
.card p { margin-top: .5rem; }
.good { color: var(--good); }
.bad, .alarm { color: var(--bad); }
.alarm { border-color: currentColor; overflow-wrap: anywhere; }
.badge { padding: .1rem .5rem; border-radius: 1rem; background: color-mix(in srgb, currentColor 12%, transparent); font-size: .75rem; white-space: nowrap; flex: none; }
figcaption, figure footer, form, li { display: flex; align-items: center; justify-content: space-between; gap: .75rem; }
figcaption h2, li code { margin-right: auto; }
svg { display: block; width: 100%; height: 6.5rem; border-top: 1px dotted var(--rule); border-bottom: 1px solid var(--rule); overflow: visible; }
.hit, .area, .line { --ink: var(--good); }
.miss { --ink: var(--miss); }
.cap { --ink: var(--bad); stroke-dasharray: 4 4; }
rect, polygon { fill: var(--ink); }
polygon { opacity: .14; }
polyline, path { fill: none; stroke: var(--ink); stroke-width: 1.5; vector-effect: non-scaling-stroke; }
.key { color: var(--soft); font-size: .8rem; }
.key::before { content: ""; display: inline-block; width: .6rem; height: .6rem; margin-right: .3rem; border-radius: 2px; background: var(--ink); }
ul { max-height: 14rem; margin-top: .25rem; padding: 0; overflow-y: auto; }
li { flex-wrap: wrap; row-gap: .15rem; padding: .35rem 0; }
form h2 { flex: none; }
li small { white-space: nowrap; flex: none; }
li + li, td { border-top: 1px solid var(--rule); }
progress { width: 6rem; flex: none; accent-color: var(--good); }
input { width: 20rem; padding: .35rem .65rem; border: 1px solid var(--rule); border-radius: .4rem; background: var(--page); color: inherit; font: inherit; }
#images { overflow-x: auto; }
table { width: 100%; min-width: 42rem; margin-top: .5rem; border-collapse: collapse; }
th { color: var(--soft); font-size: .8rem; font-weight: 500; text-align: left; }
th, td { padding: .4rem 1rem .4rem 0; }
td + td { color: var(--soft); }
tr > :last-child { padding-right: 0; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
`;

export const SCRIPT = `
const search = document.querySelector('input');
const shown = new Map();
let latest = 0;

async function refresh() {
  const mine = ++latest;
  const text = await fetch(location.href, { signal: AbortSignal.timeout(10_000) })
    .then((response) => (response.ok ? response.text() : undefined))
    .catch(() => undefined);
  if (mine !== latest) return;
  document.getElementById('stale').hidden = text !== undefined;
  if (text === undefined) return;
  for (const part of new DOMParser().parseFromString(text, 'text/html').querySelectorAll('[data-live]')) {
    // A part that has not changed is left alone, and with it whatever is selected there.
    if (shown.get(part.id) === part.innerHTML) continue;
    shown.set(part.id, part.innerHTML);
    document.getElementById(part.id).replaceChildren(...part.childNodes);
  }
}

search.addEventListener('input', () => {
  history.replaceState(null, '', search.value ? '?' + new URLSearchParams({ q: search.value }) : location.pathname);
  refresh();
});
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 2000));
  if (!document.hidden) await refresh();
}
`;
