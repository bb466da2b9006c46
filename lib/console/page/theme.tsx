import { Monitor, Moon, Sun } from 'lucide-preact';
import { useLayoutEffect, useState } from 'preact/hooks';

const KEY = 'tenantdb theme';
const THEMES = [
  ['system', "Use the system's theme", Monitor],
  ['light', 'Light theme', Sun],
  ['dark', 'Dark theme', Moon],
] as const;

/** For what draws on a canvas, which style sheets do not reach. Returns the function that stops it. */
export function onThemeChange(listener: () => void): () => void {
  const [system, chosen] = [matchMedia('(prefers-color-scheme: dark)'), new MutationObserver(listener)];
  system.addEventListener('change', listener);
  chosen.observe(document.documentElement, { attributeFilter: ['data-theme'] });
  return () => {
    system.removeEventListener('change', listener);
    chosen.disconnect();
  };
}

export function ThemeSwitch() {
  const [theme, setTheme] = useState(localStorage.getItem(KEY) ?? 'system');
  useLayoutEffect(() => {
    document.documentElement.dataset.theme = theme;
    localStorage.setItem(KEY, theme);
  }, [theme]);
  return (
    <div class="segments" role="group" aria-label="Theme">
      {THEMES.map(([name, label, Icon]) => (
        <button
          key={name}
          aria-label={label}
          title={label}
          aria-pressed={theme === name}
          onClick={() => setTheme(name)}
        >
          <Icon size={14} />
        </button>
      ))}
    </div>
  );
}
